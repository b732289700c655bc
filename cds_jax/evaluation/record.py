"""A run's `config.json`: its settings, and what a policy needs to know of its data."""

import copy
import dataclasses
import importlib.metadata
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from cds_jax import __version__
from cds_jax.config import default_config, flatten, settled, update
from cds_jax.config.schema import left_open
from cds_jax.config.settings import OPEN
from cds_jax.data.alignment import align
from cds_jax.data.cameras import Camera, Shape
from cds_jax.data.dataset import Dataset, Layout, Sizes
from cds_jax.data.provenance import Provenance
from cds_jax.data.scaling import Scaling
from cds_jax.data.task import Task
from cds_jax.errors import CdsError, import_extra, listing, refuse_newer_format
from cds_jax.learners.encoders import Encoder, FrozenEncoder
from cds_jax.sharing.rules import idle_fields
from cds_jax.storage.migrations import RECORD_VERSION, upgrade_record
from cds_jax.storage.paths import AnyPath, writing
from cds_jax.storage.workdir import reading_json, write_json

# These may change when a run resumes. Where its data comes from is checked by the fingerprint.
FREE_FIELDS = re.compile(
    r"steps|domain|.*\.path|stream\.(threads|prefetch)|(eval|checkpoint|log|devices)\..*"
)
PACKAGES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "mujoco", "gymnasium")
ENCODER = "encoder.safetensors"


def _safetensors() -> Any:
    import_extra("safetensors", "cameras", "The pretrained encoder")
    return importlib.import_module("safetensors.numpy")


def _read_encoder(workdir: AnyPath, stored: Mapping[str, Any]) -> Encoder:
    shapes = {key: tuple(shape) for key, shape in stored["shapes"]}
    if not stored["is_frozen"]:
        return Encoder(shapes, stored["size"])
    load = _safetensors().load
    try:
        return FrozenEncoder(shapes, stored["size"], load((workdir / ENCODER).read_bytes()))
    except Exception as error:  # safetensors has a type of its own.
        raise CdsError(f"Cannot read {workdir / ENCODER} ({error}). Restore it.") from error


def _write_encoder(workdir: AnyPath, encoder: Encoder) -> dict[str, Any]:
    """Returns its entry in `config.json`."""
    if is_frozen := isinstance(encoder, FrozenEncoder):
        with writing(workdir / ENCODER) as scratch:
            scratch.write_bytes(_safetensors().save(dict(encoder.weights)))
    return {"shapes": list(encoder.shapes.items()), "size": encoder.size, "is_frozen": is_frozen}


@dataclasses.dataclass(frozen=True)
class TaskRecord:
    """What can be stored of a `Task`. Its functions cannot."""

    name: str
    skill: str | None
    rows: int
    source: str
    env_id: str | None
    has_functions: bool
    has_rewards: bool = True


@dataclasses.dataclass(frozen=True)
class RunRecord:
    config: ConfigDict
    tasks: tuple[TaskRecord, ...]
    scaling: Scaling
    observation_layout: Layout
    fingerprint: str
    # Of the first camera, if there are images. Scaling is then of the state beside them.
    image_shape: tuple[int, ...] = ()
    commit: str = ""  # Of the code that last trained it.
    observation_shape: tuple[int, ...] | None = None  # As logged, if it was no vector.
    observation_names: tuple[str, ...] = ()  # Both as in `Dataset`.
    action_names: tuple[str, ...] = ()
    # The fields of `config` that the run chose for itself, each with the reason.
    chosen: dict[str, str] = dataclasses.field(default_factory=dict)
    started_from: str | None = None  # The workdir whose networks it began with.
    id: str = ""  # Stays when the run resumes or moves.
    # By task, and for any pool. Empty in the record of a release that did not keep it.
    data: dict[str, Provenance] = dataclasses.field(default_factory=dict)
    # As in `Dataset`.
    headers: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    encoder: Encoder | None = None  # If its data has cameras.

    @property
    def names(self) -> list[str]:
        return [task.name for task in self.tasks]

    @property
    def sizes(self) -> Sizes:
        scaling = self.scaling.of_task(0)
        return len(scaling.observation_mean), len(scaling.action_low), self.image_shape

    @property
    def cameras(self) -> Mapping[str, Shape]:
        """The shape of the frames under each key of an observation."""
        if self.encoder:
            return self.encoder.shapes
        return {"image": self.image_shape} if self.image_shape else {}

    @property
    def action_type(self) -> type:
        """A policy gives integers if the log has nothing else."""
        coding = self.scaling.coding
        return np.int64 if coding and coding.vector("is_integer").all() else np.float32

    @property
    def action_shape(self) -> tuple[int, ...]:
        """A lone integer is no vector, as in Gymnasium's `Discrete`."""
        size = self.sizes[1]
        return () if size == 1 and self.action_type is np.int64 else (size,)

    @property
    def step_axis(self) -> int:
        """The axis along which the actions of a chunk follow each other."""
        return -1 - len(self.action_shape)

    @property
    def columns(self) -> Dataset:
        """A dataset with the run's columns and no rows, to align others with."""
        observations, actions = (np.empty((0, size), np.float32) for size in self.sizes[:2])
        flags, coding = np.empty(0, bool), self.scaling.coding
        coded = dict(enumerate(coding.columns if coding else ()))
        return Dataset(
            *(observations, actions, None, observations, flags, flags, self.observation_layout),
            observation_names=self.observation_names,
            action_names=self.action_names,
            integer_actions=tuple(i for i, column in coded.items() if column.is_integer),
            action_labels={i: column.labels for i, column in coded.items() if column.labels},
            headers=self.headers,
            cameras={key: Camera(shape) for key, shape in self.cameras.items()},
        )

    def aligned(self, owners: Sequence[str], datasets: Sequence[Dataset]) -> list[Dataset]:
        """The datasets with the run's order of columns, and its numbers for labels."""
        known = self.columns
        joined, *datasets = align(["the run", *owners], [known, *datasets])
        for i, labels in joined.action_labels.items():
            if new := sorted({*labels} - {*known.action_labels.get(i, ())}):
                raise CdsError(
                    f"{known.column_name('actions', i)} was never {new[0]!r} in the data of the "
                    "run, so its networks do not know that choice. Train a new run."
                )
        return list(datasets)

    def write(self, workdir: AnyPath) -> None:
        versions = {name: importlib.metadata.version(name) for name in PACKAGES}
        content = {
            "format_version": RECORD_VERSION,
            "versions": {"cds-jax": __version__, **versions},
            **vars(self),
            "config": self.config.to_dict(),
            "tasks": [dataclasses.asdict(task) for task in self.tasks],
            "scaling": self.scaling.to_lists(),
            "data": {name: vars(own) for name, own in self.data.items()},
            "encoder": self.encoder and _write_encoder(workdir, self.encoder),
        }
        write_json(workdir / "config.json", content)

    @classmethod
    def read(cls, workdir: AnyPath) -> "RunRecord":
        path = workdir / "config.json"
        if not path.is_file():
            inside = sorted(str(p.parent) for p in workdir.glob("*/config.json"))
            hint = f" It holds these runs: {', '.join(inside)}." if inside else ""
            raise CdsError(f"{workdir} is not the workdir of a run: it has no config.json.{hint}")
        advice = "Restore it, or use another workdir if it is not from cds-jax."
        with reading_json(path, advice) as stored:
            refuse_newer_format(path, stored["format_version"], RECORD_VERSION)
            content = upgrade_record(stored)
            logged_shape = content["observation_shape"]
            return cls(
                update(settled(default_config()), flatten(content["config"]), add=True),
                tuple(TaskRecord(**task) for task in content["tasks"]),
                Scaling.from_lists(**content["scaling"]),
                tuple((key, tuple(shape)) for key, shape in content["observation_layout"]),
                content["fingerprint"],
                tuple(content["image_shape"]),
                str(content["commit"]),
                None if logged_shape is None else tuple(logged_shape),
                tuple(content["observation_names"]),
                tuple(content["action_names"]),
                dict(content["chosen"]),
                content["started_from"],
                str(content["id"]),
                {name: Provenance.from_json(own) for name, own in content["data"].items()},
                {field: tuple(names) for field, names in content["headers"].items()},
                _read_encoder(workdir, content["encoder"]) if content["encoder"] else None,
            )

    def complete(self, config: ConfigDict, but: Sequence[str] = ()) -> ConfigDict:
        """A copy of `config`, with this run's values in the fields that it leaves open."""
        retuned = [field for field, x in flatten(config).items() if type(x) in OPEN.values()]
        saved, fields = flatten(self.config), {*left_open(config), *retuned} - set(but)
        return update(copy.deepcopy(config), {field: saved[field] for field in fields})

    def conflicts(self, config: ConfigDict, binds: Callable[[str], object]) -> list[str]:
        """A line for each binding field in which `config` differs from this run's."""
        saved, given = flatten(self.config), flatten(self.complete(config))
        idle = idle_fields(self.config)
        return [
            f"  {field}: saved {saved[field]!r}, given {given[field]!r}"
            for field in filter(binds, saved)
            if field in given and field not in idle and saved[field] != given[field]
        ]

    def task_conflicts(self, tasks: Sequence[Task]) -> list[str]:
        """A line for each way in which `tasks` differ from this run's, apart from their data."""
        skills = {task.name: task.skill for task in tasks}
        if sorted(skills) != sorted(self.names):
            return [f"  tasks: saved {self.names}, given {list(skills)}"]
        return [
            f"  the skill of task {task.name!r}: saved {task.skill!r}, given {skills[task.name]!r}"
            for task in self.tasks
            if task.skill != skills[task.name]
        ]

    def refuse_conflicts(
        self, config: ConfigDict, tasks: Sequence[Task] | None, workdir: AnyPath
    ) -> None:
        """Raises unless a run with these settings, and any tasks given, continues this one."""
        conflicts = self.conflicts(config, lambda field: not FREE_FIELDS.fullmatch(field))
        if conflicts := conflicts + ([] if tasks is None else self.task_conflicts(tasks)):
            raise CdsError(
                f"{workdir} holds a run with other settings:\n" + "\n".join(conflicts) + "\n"
                "Give the saved values to resume it, or choose another workdir."
            )

    def refuse_other_data(
        self, fingerprint: str, digests: Mapping[str, str], workdir: AnyPath, advice: str
    ) -> None:
        """Raises unless these are of this run's data and rewards, as `Prepared` gives them."""
        saved = {name: own.digest for name, own in self.data.items()} or dict(digests)
        changed = [name for name in {**saved, **digests} if saved.get(name) != digests.get(name)]
        if changed or fingerprint != self.fingerprint:
            where = f" They differ for: {listing(changed)}." if changed else ""
            raise CdsError(
                f"The data or the reward functions are not those that {workdir} was trained on."
                f"{where} {advice}"
            )
