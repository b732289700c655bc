"""`tune.json`: how far a tuning has come, and which run answers for each task."""

import dataclasses
import json

from cds_jax.errors import CdsError, refuse_newer_format
from cds_jax.storage.paths import AnyPath
from cds_jax.storage.workdir import write_json

FORMAT_VERSION = 1


@dataclasses.dataclass
class Tuning:
    """`choices` hold each task's `candidate`, the `reason`, and the `workdir` within this one."""

    candidates: list[str]
    finalists: list[str] = dataclasses.field(default_factory=list)
    choices: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)

    def write(self, workdir: AnyPath) -> None:
        write_json(workdir / "tune.json", {"format_version": FORMAT_VERSION, **vars(self)})

    @classmethod
    def read(cls, workdir: AnyPath) -> "Tuning | None":
        path = workdir / "tune.json"
        if not path.exists():
            return None
        try:
            content = json.loads(path.read_bytes())
            refuse_newer_format(path, content["format_version"], FORMAT_VERSION)
            choices = {
                task: {key: str(choice[key]) for key in ("candidate", "reason", "workdir")}
                for task, choice in content["choices"].items()
            }
            return cls(list(content["candidates"]), list(content["finalists"]), choices)
        except CdsError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise CdsError(f"{path} is damaged ({type(error).__name__}: {error}).") from error
