"""`tune.json`: how far a tuning has come, and which run answers for each task."""

import dataclasses

from cds_jax.errors import refuse_newer_format
from cds_jax.storage.paths import AnyPath
from cds_jax.storage.workdir import reading_json, write_json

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
        if not (path := workdir / "tune.json").exists():
            return None
        with reading_json(path, "Delete it, and tune again to choose anew.") as content:
            refuse_newer_format(path, content["format_version"], FORMAT_VERSION)
            choices = {
                task: {key: str(choice[key]) for key in ("candidate", "reason", "workdir")}
                for task, choice in content["choices"].items()
            }
            return cls(list(content["candidates"]), list(content["finalists"]), choices)
