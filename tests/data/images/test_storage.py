import dataclasses
import json

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.images import shards
from cds_jax.data.images.describe import describe_images
from tests.processes import launch


def episode(seed, steps=3, size=8):
    random = np.random.default_rng(seed)
    return cds.ImageEpisode(
        random.integers(256, size=(steps + 1, size, size, 3), dtype=np.uint8),
        random.normal(size=(steps, 2)).astype("f4"),
        {"lift": seed % 2 == 0, "<b>é</b>": False},
        random.normal(size=(steps + 1, 1)).astype("f4"),
        terminated=seed % 3 == 0,
    )


def test_episodes_come_back_as_they_were_written(tmp_path):
    given = [episode(seed, steps=1 + seed) for seed in range(5)]
    cds.write_images(tmp_path, iter(given[:3]), episodes_per_shard=2)
    with pytest.raises(cds.CdsError, match="append=True"):
        cds.write_images(tmp_path, given[3:])
    cds.write_images(tmp_path, given[3:], append=True)
    data = cds.load_images(tmp_path)
    assert (len(data), data.num_episodes, len(data.shards)) == (15, 5, 3)
    for ours, theirs in zip(data.episodes(), given, strict=True):
        np.testing.assert_equal(vars(ours), vars(theirs))
    summary = json.loads(launch("describe", tmp_path, "--json")[0])
    assert (summary["transitions"], summary["episodes"], summary["success"]["lift"]) == (15, 5, 0.6)
    with pytest.raises(cds.CdsError, match="load_images"):
        cds.load_dataset(tmp_path)


@pytest.mark.parametrize("codec, error", [("zstd", 0), ("jpeg", 3)])
def test_frames_are_compressed(tmp_path, codec, error):
    ramp = np.broadcast_to(np.arange(256, dtype=np.uint8)[:, None, None], (21, 256, 256, 3))
    data = cds.write_images(tmp_path, [cds.ImageEpisode(ramp, np.ones((20, 1)), {})], codec=codec)
    assert describe_images(data)["bytes_per_frame"] < ramp[0].size / 10
    (read,) = data.episodes()
    assert np.abs(read.images.astype(int) - ramp).max() <= error and (read.actions == 1).all()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"images": np.zeros((4, 8, 8, 3))}, "must be uint8"),
        ({"images": np.zeros((3, 8, 8, 3), np.uint8)}, "3 actions, 3 images"),
        ({"images": np.zeros((4, 9, 9, 3), np.uint8)}, "9 x 9 x 3.*before it have images of 8 x 8"),
        ({"actions": np.full((3, 2), np.nan)}, "not finite"),
        ({"actions": np.zeros(3)}, r"must be \[steps, size\]"),
        ({"actions": [[1], [1, 2]]}, "regular arrays"),
        ({"successes": {"lift": 0.5}}, "needs successes"),
        ({"successes": True}, "needs successes"),
    ],
)
def test_a_bad_episode_is_named_and_those_before_it_are_kept(tmp_path, change, message):
    episodes = [episode(0), episode(1), episode(2), dataclasses.replace(episode(3), **change)]
    with pytest.raises(cds.CdsError, match=f"Episode 3 .*{message}"):
        cds.write_images(tmp_path, episodes, episodes_per_shard=2)
    assert cds.load_images(tmp_path).num_episodes == 3


def test_an_interrupted_write_leaves_no_shard(tmp_path):
    def episodes():
        yield episode(0)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        shards.write_shard(tmp_path / "0.array_record", episodes())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", ["truncated", "web page", "empty", "one bit"])
def test_a_damaged_shard_is_named(tmp_path, damage):
    path = cds.write_images(tmp_path, map(episode, range(4)), episodes_per_shard=2).shards[1].path
    whole = path.read_bytes()
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    spoilt = {"truncated": whole[:70_000], "web page": b"<html>", "empty": b"", "one bit": flipped}
    path.write_bytes(spoilt[damage])
    with pytest.raises(cds.CdsError, match=r"00001\.array_record is damaged"):
        describe_images(cds.load_images(tmp_path))


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "FORMAT_VERSION", 2)
    cds.write_images(tmp_path, [episode(0)])
    monkeypatch.undo()
    with pytest.raises(cds.CdsError, match="format version 2"):
        cds.load_images(tmp_path)


def test_a_folder_without_shards_is_refused(tmp_path):
    with pytest.raises(cds.CdsError, match=r"no \.array_record files"):
        cds.load_images(tmp_path)
    with pytest.raises(cds.CdsError, match="no episodes to write"):
        cds.write_images(tmp_path, [])
