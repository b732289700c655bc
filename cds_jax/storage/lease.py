"""Leases: locks that a host which has vanished cannot keep.

Buckets have no locks, and NFSv3 keeps a lock until its holder's host comes back. So a holder also
rewrites a note every few seconds, and a note that stays the same for its timeout is abandoned.
Each process times that on its own clock, so clocks need not agree. On disk the lock is filelock's.
The note is ours: filelock's `SoftFileLease` does not reach buckets, does not keep out the lock of
an earlier release, and fails if two runs have different timeouts.
"""

import contextlib
import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import filelock

from cds_jax.errors import CdsError
from cds_jax.storage.buckets import BucketPath
from cds_jax.storage.paths import AnyPath, writing

TIMEOUT = 60.0
HEARTBEATS = 6  # In one timeout.
POLL_SECONDS = 0.5


def _machine() -> str:
    """The same for processes that can see each other's ids. Empty without Linux's /proc."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


class Note(NamedTuple):
    """Who holds a lease."""

    token: str = ""
    host: str = "an unknown host"
    machine: str = ""
    pid: int = 0
    timeout: float = TIMEOUT
    heartbeat: int = 0

    @classmethod
    def parse(cls, content: bytes | None) -> "Note | None":
        """One that cannot be understood runs out like any other."""
        if content is None:
            return None
        try:
            fields = json.loads(content)
            return cls(*(type(value)(fields[name]) for name, value in cls()._asdict().items()))
        except (ValueError, KeyError, TypeError):
            return cls()

    def encode(self) -> bytes:
        return json.dumps(self._asdict()).encode()

    def is_running(self) -> bool | None:
        """Whether a process has the holder's id, or None if that cannot be seen from here."""
        if not self.machine or self.machine != _machine():
            return None
        try:
            with contextlib.suppress(PermissionError):  # It is another user's.
                os.kill(self.pid, 0)
        except ProcessLookupError:
            return False
        return True


class _OnDisk:
    """A file lock decides, and the note tells when to break it."""

    def __init__(self, lock: Path) -> None:
        self._path, self._lock = lock, filelock.FileLock(lock)
        self._note = lock.with_name(lock.name.removesuffix("lock") + "lease")

    def read(self) -> Note | None:
        try:
            return Note.parse(self._note.read_bytes())
        except OSError as error:
            if error.errno == errno.ESTALE:  # Another NFS client has just replaced it.
                return self.read()
            if error.errno != errno.ENOENT:
                raise
            return None

    def write(self, note: Note) -> None:
        with writing(self._note) as scratch:
            scratch.write_bytes(note.encode())

    def take(self, note: Note, rival: Note | None, expired: bool) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if rival and expired and not rival.is_running():
            # The lock stays with the old file. Of two that both do this, the later note wins.
            self._path.unlink(missing_ok=True)
        with contextlib.suppress(filelock.Timeout):
            self._lock.acquire(timeout=0)
            self.write(note)

    def is_proven_alive(self, rival: Note | None) -> bool:
        """A lock with no note is that of an earlier release."""
        return rival is None or bool(rival.is_running())

    def remove(self) -> None:
        self._note.unlink()

    def unlock(self) -> None:
        self._lock.release()


class _InBucket:
    """Each change requires the generation that was last read, so of two rivals one fails."""

    def __init__(self, lock: BucketPath) -> None:
        self._note = lock.with_name(lock.name.removesuffix("lock") + "lease")
        self._generation = 0

    def read(self) -> Note | None:
        content, self._generation = self._note.read_with_generation()
        return Note.parse(content)

    def write(self, note: Note) -> None:
        # A retry of a write that did arrive fails too, so only the next read tells who won.
        with contextlib.suppress(FileExistsError):
            self._note.write_bytes(note.encode(), self._generation)

    def take(self, note: Note, rival: Note | None, expired: bool) -> None:
        if rival is None or expired or rival.is_running() is False:
            self.write(note)

    def is_proven_alive(self, rival: Note | None) -> bool:
        """A process id alone may have gone to another process."""
        return False

    def remove(self) -> None:
        self._note.unlink(if_generation=self._generation)

    def unlock(self) -> None:
        """The note was all there is."""


class Lease:
    """The sole right to write something. `lock` is a path that ends in `.lock`.

    Attributes:
        rival: Who held it at the last `try_acquire`, if they left a note.
        is_rival_alive: Whether they have shown a sign of life.
    """

    def __init__(self, lock: AnyPath, timeout: float = TIMEOUT) -> None:
        self.lock, self.is_rival_alive = lock, False
        self.rival: Note | None = None
        self._store = _OnDisk(lock) if isinstance(lock, Path) else _InBucket(lock)
        self._note = Note(uuid.uuid4().hex, socket.gethostname(), _machine(), os.getpid(), timeout)
        self._unchanged_since = time.monotonic()
        self._mutex, self._released = threading.Lock(), threading.Event()
        self._heart = threading.Thread(target=self._beat, name="lease", daemon=True)

    def _is_held(self) -> bool:
        note = self._store.read()
        return note is not None and note.token == self._note.token

    def try_acquire(self) -> bool:
        """Never waits. Called again and again, it outlasts a holder that is gone."""
        rival, now = self._store.read(), time.monotonic()
        if rival != self.rival:
            self.is_rival_alive = bool(rival and self.rival)
            self.rival, self._unchanged_since = rival, now
        expired = rival is not None and now - self._unchanged_since > rival.timeout
        self._store.take(self._note, rival, expired)
        if self._is_held():
            self._heart.start()
            return True
        self._store.unlock()
        self.is_rival_alive |= self._store.is_proven_alive(rival)
        return False

    def _beat(self) -> None:
        while not self._released.wait(self._note.timeout / HEARTBEATS):
            # A failure costs nothing unless a rival takes over, and `confirm` finds that out.
            with self._mutex, contextlib.suppress(OSError, CdsError):
                if not self._is_held():
                    return
                self._note = self._note._replace(heartbeat=self._note.heartbeat + 1)
                self._store.write(self._note)

    def confirm(self) -> None:
        """To be called before a write, since a process that stalls can lose its lease."""
        with self._mutex:
            if not self._is_held():
                raise CdsError(
                    f"This process no longer holds {self.lock.parent}, so it writes nothing more. "
                    f"Another takes over after {self._note.timeout:g} seconds without a heartbeat."
                )

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError, CdsError):  # A note that stays runs out.
            if self._is_held():
                self._store.remove()
        self._store.unlock()


@contextlib.contextmanager
def holding(lock: AnyPath) -> Iterator[Lease]:
    """Waits for a lease, for as long as its holder lives."""
    lease = Lease(lock)
    while not lease.try_acquire():
        time.sleep(POLL_SECONDS)
    try:
        yield lease
    finally:
        lease.release()


def _refusal(lease: Lease) -> CdsError:
    rival = lease.rival
    detail = (
        f"It is process {rival.pid} on {rival.host}."
        if rival
        else f"If none is, delete {lease.lock}."
    )
    return CdsError(f"Another process is training in {lease.lock.parent}. {detail}")


@contextlib.contextmanager
def claimed(workdirs: Sequence[AnyPath], timeout: float) -> Iterator[list[Lease]]:
    """Holds a lease on each workdir. It outwaits a run that is gone, and refuses one that lives."""
    leases = [Lease(workdir / ".lock", timeout) for workdir in workdirs]
    with contextlib.ExitStack() as stack:
        waiting, announced = list(leases), False
        while waiting:
            for lease in list(waiting):
                if lease.try_acquire():
                    stack.callback(lease.release)
                    waiting.remove(lease)
                elif lease.is_rival_alive:
                    raise _refusal(lease)
                elif lease.rival and not announced:
                    announced = True
                    print(
                        f"A run on {lease.rival.host} last held {lease.lock.parent}. Waiting up to "
                        f"{lease.rival.timeout:g} seconds to see whether it still lives.",
                        file=sys.stderr,
                    )
            if waiting:
                time.sleep(POLL_SECONDS)
        yield leases
