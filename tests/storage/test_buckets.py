"""Workdirs, the cache and image shards in a stand-in for Cloud Storage."""

import contextlib
import pathlib
import shutil
import sys

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data import cache
from cds_jax.data.images import bucket_copies
from cds_jax.data.task import resolve
from cds_jax.storage import buckets
from cds_jax.storage.checkpoints import Saver, choose_step, read_checkpoint, saved_steps
from cds_jax.storage.lease import Note, holding
from cds_jax.storage.metrics import MetricsLog, read_metrics
from cds_jax.storage.paths import as_path, writing_folder
from tests.problems import line_tasks, random_walks, tiny
from tests.processes import ROOT

RUN = as_path("gs://bucket/run")


def test_a_large_file_arrives_whole(bucket, tmp_path):
    content = np.random.default_rng(0).bytes(9 * 2**20)
    (tmp_path / "large").write_bytes(content)
    (RUN / "large").upload(tmp_path / "large")
    assert (RUN / "large").read_bytes() == content


def test_paths_are_read_as_users_write_them():
    for written in ("gs://bucket/run/", "gs://bucket//run", pathlib.Path("gs://bucket/run")):
        assert as_path(written) == RUN and str(as_path(written)) == "gs://bucket/run"
    assert str(RUN.parent) == "gs://bucket" and RUN.parent / "run" == RUN
    for wrong in ("gs://", "gs:///run", "gs://Bucket/run", "gs://bucket/../run"):
        with pytest.raises(cds.CdsError, match="Write gs://BUCKET/FOLDER"):
            as_path(wrong)
    with pytest.raises(cds.CdsError, match="only those that start with gs://"):
        cds.load_policy("s3://bucket/run")


def test_a_run_takes_over_and_is_restored_exported_and_reported(bucket):
    (RUN / ".lease").write_bytes(Note("lost", "host-7", timeout=0.2).encode())
    summary = cds.train(line_tasks(), tiny(checkpoint__keep=1, log__profile=True), str(RUN))
    assert set(saved_steps(RUN)) == {summary["best"]["step"], 20}
    assert [row["step"] for row in read_metrics(RUN)] == [5, 10, 10, 15, 20, 20]
    assert cds.evaluate(str(RUN), line_tasks())["mean"] == summary["mean"]
    assert cds.load_policy(str(RUN), "best").step == summary["best"]["step"]
    assert cds.export(str(RUN), "gs://bucket/policy.onnx") == ["left", "right"]
    page = cds.report("gs://bucket", use_data=False)
    assert str(page) == "gs://bucket/report.html" and b"1 run on 2 tasks" in page.read_bytes()
    assert RUN.glob("events.out.tfevents.*") and RUN.glob("profile/*/*/*/*.xplane.pb")
    assert {"policy.onnx", "run/summary.json"} <= bucket.objects.keys()
    assert "run/.lease" not in bucket.objects
    with pytest.raises(cds.CdsError, match="seed: saved 0, given 1"):
        cds.train(line_tasks(), tiny(seed=1), str(RUN))
    with pytest.raises(cds.CdsError, match="It holds these runs: gs://bucket/run"):
        cds.load_policy("gs://bucket")


def test_a_released_workdir_that_is_copied_to_a_bucket_opens(bucket):
    stored = ROOT / "tests/stored/v1/iql"
    with writing_folder(RUN) as local:
        shutil.copytree(stored, local)
    ours, theirs = read_checkpoint(RUN, choose_step(RUN, None)), read_checkpoint(stored, 10)
    np.testing.assert_equal(ours, theirs)


def test_a_kill_after_any_request_leaves_the_newest_finished_checkpoint_whole(bucket):
    saver = Saver(RUN, keep=1)
    saver.save(1, {"x": np.full(3, 1)})
    saver.wait()
    bucket.history.clear()
    saver.save(2, {"x": np.full(3, 2)})
    saver.close()
    seen, states = [], list(bucket.history)
    for objects in states:
        bucket.objects = dict(objects)
        seen.append(saved_steps(RUN))
        for step in seen[-1]:
            assert read_checkpoint(RUN, step)["x"].tolist() == [step] * 3
    assert sorted(set(map(tuple, seen))) == [(1,), (1, 2), (2,)] and seen == sorted(seen)

    for objects, kept in [(states[3], "1"), (states[-3], "2")]:  # In mid-upload and mid-deletion.
        bucket.objects = dict(objects)
        Saver(RUN, keep=1).close()
        assert {name.split("/")[2] for name in bucket.objects} == {kept}


def test_a_run_that_has_lost_its_lease_changes_nothing(anywhere):
    with holding(anywhere / ".lock") as lease:
        saver, log = Saver(anywhere, 1, lease.confirm), MetricsLog(anywhere, 0, lease.confirm)
        (anywhere / ".lease").write_bytes(Note("successor").encode())
        saver.save(1, {"x": np.ones(3)})
        for change in (saver.close, lambda: log.write(1, {"loss": 1.0})):
            with pytest.raises(cds.CdsError, match="no longer holds"):
                change()
        with contextlib.suppress(cds.CdsError):
            log.close()
    assert saved_steps(anywhere) == [] and read_metrics(anywhere) == []


def test_the_cache_makes_a_file_once_and_names_a_damaged_one(bucket, monkeypatch):
    monkeypatch.setenv("CDS_JAX_CACHE", "gs://bucket/cache")
    path = cache.recipe_folder("walks", {"seed": 0}) / "0.npz"
    data = cds.load_dataset(random_walks(0, 3))
    cache.cached(path, lambda: data)
    again = cache.cached(path, lambda: pytest.fail("made twice"))
    np.testing.assert_array_equal(again.observations, data.observations)
    assert sorted(name.split("/")[-1] for name in bucket.objects) == ["0.npz", "recipe.json"]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(cds.CdsError, match=r"gs://bucket/cache/.*0\.npz is damaged"):
        cache.cached(path, lambda: data)


def noise(seed):
    images = np.random.default_rng(seed).integers(256, size=(41, 128, 128, 3), dtype=np.uint8)
    return cds.ImageEpisode(images, np.zeros((40, 1)), {"lift": True})


@pytest.mark.parametrize("tail", [2**15, bucket_copies.TAIL_BYTES])
def test_a_host_downloads_only_the_shards_that_it_reads_and_those_once(bucket, monkeypatch, tail):
    monkeypatch.setattr(bucket_copies, "TAIL_BYTES", tail)
    cds.write_images("gs://bucket/lift", [noise(0)])
    data = cds.write_images("gs://bucket/lift", [noise(1)], append=True)
    size = data.shards[1].path.stat().st_size
    assert len(data) == 80 and 0 < bucket.downloaded["lift/00001.array_record"] < size / 3
    for expected in (size, 0):
        shard = resolve("gs://bucket/lift").shards[1]
        bucket.downloaded.clear()
        np.testing.assert_array_equal(shard.read([7])[0][0], noise(1).images[7])
        assert bucket.downloaded.total() == expected


def test_a_damaged_shard_is_named_and_read_anew_once_it_is_restored(bucket):
    path = cds.write_images("gs://bucket/lift", [noise(0)]).shards[0].path
    whole = path.read_bytes()
    for damaged in (whole[:-100_000], whole[:70_000] + bytes(9) + whole[70_009:]):
        path.write_bytes(damaged)
        with pytest.raises(cds.CdsError, match=r"gs://bucket/lift/00000\.array_record is damaged"):
            list(cds.load_images(path).episodes())
    path.write_bytes(whole)
    np.testing.assert_array_equal(next(cds.load_images(path).episodes()).images, noise(0).images)


def test_failures_name_their_cause(bucket, monkeypatch):
    with pytest.raises(cds.CdsError, match="there is no bucket 'absent'"):
        cds.train(line_tasks(), tiny(), "gs://absent/run")
    with pytest.raises(cds.CdsError, match=r"list gs://private/run/checkpoints: access is denied"):
        saved_steps(as_path("gs://private/run"))
    with pytest.raises(cds.CdsError, match="Only image shards are read from a bucket"):
        resolve("gs://bucket/log.hdf5")
    buckets._client.cache_clear()
    monkeypatch.setitem(sys.modules, "google.cloud.storage", None)
    with pytest.raises(cds.CdsError, match=r'pip install "\.\[buckets\]"'):
        cds.load_policy(str(RUN))
