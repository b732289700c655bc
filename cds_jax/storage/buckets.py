"""Objects in Google Cloud Storage, behind the part of `pathlib.Path` that buckets can honour.

This calls the client that Orbax brings along. `epath` has no preconditions and answers from cached
listings, and TensorStore reports a listing that was refused as an empty one. Either could make a
run that has checkpoints look new.
"""

import contextlib
import dataclasses
import fnmatch
import functools
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from cds_jax.errors import CdsError, import_extra

ABSENT = 0  # The generation of an object that does not exist.


class BucketError(CdsError):
    """A request failed. That says nothing about the state of the object."""


class ObjectStatus(NamedTuple):
    st_size: int


@functools.cache
def _client() -> Any:
    storage = import_extra("google.cloud.storage", "buckets", "A gs:// path")
    from google.auth.exceptions import GoogleAuthError

    try:
        return storage.Client(project=None)
    except GoogleAuthError as error:
        raise BucketError(
            f"A gs:// path needs Google credentials ({error}). "
            "Run: gcloud auth application-default login"
        ) from error


@dataclasses.dataclass(frozen=True, order=True)
class BucketPath:
    """`gs://bucket/key`. Folders exist only as the beginnings of keys."""

    bucket: str
    key: PurePosixPath

    @classmethod
    def parse(cls, url: str) -> "BucketPath":
        found = re.fullmatch(r"gs://?([a-z0-9][a-z0-9._-]*[a-z0-9])(?:/+(.*))?", url)
        if not found or ".." in PurePosixPath(found[2] or "").parts:
            raise CdsError(f"{url} is no place in a bucket. Write gs://BUCKET/FOLDER.")
        return cls(found[1], PurePosixPath("/", found[2] or ""))

    def __str__(self) -> str:
        return f"gs://{self.bucket}{self.key}".removesuffix("/")

    def __fspath__(self) -> str:
        return str(self)

    def __truediv__(self, name: str) -> "BucketPath":
        return BucketPath(self.bucket, self.key / name)

    @property
    def name(self) -> str:
        return self.key.name

    @property
    def suffix(self) -> str:
        return self.key.suffix

    @property
    def parent(self) -> "BucketPath":
        return BucketPath(self.bucket, self.key.parent)

    def with_name(self, name: str) -> "BucketPath":
        return self.parent / name

    def with_suffix(self, suffix: str) -> "BucketPath":
        return BucketPath(self.bucket, self.key.with_suffix(suffix))

    def relative_to(self, folder: "Path | BucketPath") -> PurePosixPath:
        return PurePosixPath(self).relative_to(folder)

    @contextlib.contextmanager
    def _request(self, verb: str) -> Iterator[Any]:
        """Yields the client's handle on the object, which retries passing failures itself."""
        bucket = _client().bucket(self.bucket)
        from google.api_core import exceptions
        from google.auth.exceptions import GoogleAuthError
        from google.cloud.storage.exceptions import DataCorruption
        from requests import RequestException

        failure = f"Could not {verb} {self}"
        try:
            yield bucket.blob(str(self.key)[1:])
        except exceptions.PreconditionFailed as error:
            raise FileExistsError(f"{failure}: another process has changed it.") from error
        except exceptions.NotFound as error:
            if verb in ("read", "delete"):
                raise FileNotFoundError(f"{failure}: it does not exist.") from error
            raise BucketError(f"{failure}: there is no bucket {self.bucket!r}.") from error
        except (exceptions.Forbidden, exceptions.Unauthorized) as error:
            raise BucketError(
                f"{failure}: access is denied ({error.message}). The account needs the role "
                "roles/storage.objectUser on the bucket, and a VM needs a scope that may write."
            ) from error
        except (
            exceptions.GoogleAPIError,
            GoogleAuthError,
            DataCorruption,
            RequestException,
        ) as error:
            raise BucketError(f"{failure}: {error}") from error

    def objects(self) -> list["BucketPath"]:
        """Those in this folder, at any depth."""
        prefix = f"{self.key}/".lstrip("/")
        with self._request("list") as blob:
            names = [found.name for found in blob.bucket.list_blobs(prefix=prefix)]
        # The console and gcsfuse make empty objects that stand for folders.
        return [self / name[len(prefix) :] for name in names if not name.endswith("/")]

    def glob(self, pattern: str) -> list["BucketPath"]:
        """The objects that match. Folders never do."""
        wanted = pattern.split("/")

        def matches(parts: tuple[str, ...]) -> bool:
            return len(parts) == len(wanted) and all(map(fnmatch.fnmatchcase, parts, wanted))

        return [path for path in self.objects() if matches(path.relative_to(self).parts)]

    def stat(self) -> ObjectStatus:
        with self._request("read") as blob:
            blob.reload()
            return ObjectStatus(blob.size)

    def is_file(self) -> bool:
        with self._request("read") as blob:
            return blob.exists()

    exists = is_file

    def read_bytes(self, start: int | None = None, stop: int | None = None) -> bytes:
        with self._request("read") as blob:
            return blob.download_as_bytes(start=start, end=None if stop is None else stop - 1)

    def read_with_generation(self) -> tuple[bytes | None, int]:
        """The content, if there is any, and the number that each write changes."""
        with contextlib.suppress(FileNotFoundError), self._request("read") as blob:
            return blob.download_as_bytes(), blob.generation
        return None, ABSENT

    def write_bytes(self, content: bytes, if_generation: int | None = None) -> None:
        """Raises FileExistsError if the object has another generation than the one given."""
        with self._request("write") as blob:
            blob.upload_from_string(content, if_generation_match=if_generation)

    def download(self, file: Path) -> None:
        with self._request("read") as blob, file.open("wb") as target:
            blob.download_to_file(target)

    def upload(self, file: Path) -> None:
        """The object appears whole or not at all."""
        with self._request("write") as blob:
            blob.upload_from_filename(str(file))

    def unlink(self, missing_ok: bool = False, if_generation: int | None = None) -> None:
        try:
            with self._request("delete") as blob:
                blob.delete(if_generation_match=if_generation)
        except FileNotFoundError:
            if not missing_ok:
                raise
