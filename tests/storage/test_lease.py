"""One writer at a time, on disk and in a bucket, even after a host has vanished."""

import contextlib
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

import cds_jax as cds
from cds_jax.data.cache import make_missing
from cds_jax.storage import lease as leases
from cds_jax.storage.lease import Lease, Note, claimed, holding
from cds_jax.storage.paths import as_path, write_text


@pytest.fixture(autouse=True)
def _quick_polls(monkeypatch):
    monkeypatch.setattr(leases, "POLL_SECONDS", 0.05)


@contextlib.contextmanager
def left_by_a_lost_host(folder, name="", note=None):
    """A note that no longer changes and, as on NFSv3, a lock that nobody will release."""
    note = note or Note("lost", "host-7", "another machine", 1, timeout=0.2).encode().decode()
    write_text(folder / f"{name}.lease", note)
    on_disk = not str(folder).startswith("gs://")
    with filelock.FileLock(folder / f"{name}.lock") if on_disk else contextlib.nullcontext():
        yield


def test_a_run_with_a_heartbeat_is_refused_and_its_workdir_is_free_after_it(anywhere, monkeypatch):
    monkeypatch.setattr(leases, "_machine", lambda: "")  # As if on two hosts.
    monkeypatch.setattr(leases, "HEARTBEATS", 300)
    with claimed([anywhere], timeout=60) as (first,):
        refusal = pytest.raises(cds.CdsError, match=r"Another process .*folder\. It is process \d+")
        with refusal, claimed([anywhere / "other", anywhere], timeout=60):
            pass
        first.confirm()
    assert not (anywhere / ".lease").exists() and not (anywhere / "other" / ".lease").exists()
    with claimed([anywhere], timeout=60) as (second,):
        second.confirm()


def test_a_lost_host_s_workdir_is_taken_over(anywhere, capsys):
    with left_by_a_lost_host(anywhere), claimed([anywhere], timeout=60) as (lease,):
        lease.confirm()
        assert not Lease(anywhere / ".lock").try_acquire()
    assert "A run on host-7 last held" in capsys.readouterr().err


def test_a_lost_host_s_part_of_the_cache_is_made_by_another(anywhere):
    part = anywhere / "part.npz"
    with left_by_a_lost_host(anywhere, "part"):
        make_missing({part: lambda: write_text(part, "made")})
    assert part.read_bytes() == b"made"


def test_a_note_that_makes_no_sense_is_no_reason_to_take_over_early(anywhere):
    with left_by_a_lost_host(anywhere, note='{"timeout": []}'):
        assert not Lease(anywhere / ".lock").try_acquire()


def test_a_killed_process_on_this_machine_is_not_waited_for(anywhere, capsys):
    with subprocess.Popen(["true"]) as gone:
        note = Note("killed", "here", leases._machine(), gone.pid, timeout=600)
    write_text(anywhere / ".lease", note.encode().decode())
    with claimed([anywhere], timeout=60):
        assert "Waiting" not in capsys.readouterr().err


def test_a_holder_that_was_replaced_finds_out_and_leaves_the_new_note_alone(anywhere):
    successor = Note("successor").encode()
    with holding(anywhere / ".lock") as lease:
        write_text(anywhere / ".lease", successor.decode())
        with pytest.raises(cds.CdsError, match="no longer holds"):
            lease.confirm()
    assert (anywhere / ".lease").read_bytes() == successor


def test_of_two_that_both_saw_a_bucket_s_lease_free_only_one_gets_it(bucket):
    first, second = (leases._InBucket(as_path("gs://bucket/.lock")) for _ in range(2))
    assert first.read() is None and second.read() is None
    first.take(Note("first"), None, expired=False)
    second.take(Note("second"), None, expired=False)
    assert second.read().token == "first"


def test_workers_that_share_a_cache_make_each_part_once(anywhere):
    made = []

    def make(path):
        made.append(path.name)
        time.sleep(0.05)
        write_text(path, "")

    paths = [anywhere / f"{number}.npz" for number in range(5)]
    jobs = {path: lambda path=path: make(path) for path in paths}
    with ThreadPoolExecutor(3) as workers:
        list(workers.map(make_missing, [jobs] * 3))
    assert sorted(made) == [path.name for path in paths]
