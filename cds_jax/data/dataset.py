"""The one in-memory form of logged experience."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from cds_jax.data.cameras import Camera, join_cameras
from cds_jax.data.kinds import share_kinds

# The keys of a dict observation in the order in which they were flattened, with their shapes.
Layout = tuple[tuple[str, tuple[int, ...]], ...]
# The widths of an observation and an action, and the shape of an image or () for none.
Sizes = tuple[int, int, tuple[int, ...]]

ROW_FIELDS = ("observations", "actions", "rewards", "next_observations", "terminals")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Transitions, in the order in which they happened. Make one with `load_dataset`.

    Attributes:
        observations: float32, [transitions, observation size].
        actions: float32, [transitions, action size], in the data's own units.
        rewards: float32, [transitions], or None if the log has none.
        next_observations: Like `observations`. A terminal one whose outcome was not logged
            repeats its observation.
        terminals: bool, [transitions]. True where no reward can follow; never for a time limit.
        episode_ends: bool, [transitions]. True where an episode ends, however it does.
        observation_layout: How dict observations were flattened; empty for plain arrays.
        infos: Further columns with one entry for each transition.
        source: Where the data came from, for messages.
        notes: What the reader left out, assumed or doubts.
        observation_names: One name for each column, where the source gives names that the layout
            does not hold, such as those of a robot's joints. Otherwise empty.
        action_names: One name for each column, such as "gas" for action_gas, or empty.
        observation_shape: The shape in which a plain observation was logged, if it was no vector:
            () for a single number, or (3, 4) for a matrix.
        source_rows: The row of the source, counted from 0, that each transition starts from.
            None if that is the transition's own number.
        source_episodes: The source's episode for each transition, by its own id if it has one.
            Gaps split an episode in `episode_ends`, but not here. None if it equals `episode_ids`.
        discrete_actions: The action columns that are choices, because the caller named them or
            the file states it: by its action space or with text.
        integer_actions: The action columns that are stored with an integer or bool type. They may
            be choices, or amounts such as a servo's ticks.
        action_labels: For each action column of text, its sorted labels. The column holds
            indices into them.
        action_angles: The period of each action column that the caller called an angle.
        observation_angles: The same for the observations.
        headers: What the source calls each column of the "observations", "actions" and
            "rewards", where it has a name of its own. For messages; see `column_name`.
        files: The absolute paths of the files or folders that were read.
        cameras: Each camera by its key in a dict observation. `observations` hold only the state.
        frames: The numbers of each transition's frame and next frame in every camera,
            [transitions, 2]. `cameras[key][frames[rows, 0]]` reads those frames.
    """

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray | None
    next_observations: np.ndarray
    terminals: np.ndarray
    episode_ends: np.ndarray
    observation_layout: Layout = ()
    infos: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    source: str = "arrays"
    notes: tuple[str, ...] = ()
    observation_names: tuple[str, ...] = ()
    action_names: tuple[str, ...] = ()
    observation_shape: tuple[int, ...] | None = None
    source_rows: np.ndarray | None = None
    discrete_actions: tuple[int, ...] = ()
    integer_actions: tuple[int, ...] = ()
    action_labels: Mapping[int, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    action_angles: Mapping[int, float] = dataclasses.field(default_factory=dict)
    observation_angles: Mapping[int, float] = dataclasses.field(default_factory=dict)
    headers: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    files: tuple[str, ...] = ()
    source_episodes: np.ndarray | None = None
    cameras: Mapping[str, Camera] = dataclasses.field(default_factory=dict)
    frames: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.observations)

    def __repr__(self) -> str:
        return f"Dataset({len(self):,} transitions, {self.num_episodes:,} episodes, {self.source})"

    @property
    def sizes(self) -> Sizes:
        image = next((camera.shape for camera in self.cameras.values()), ())
        return self.observations.shape[1], self.actions.shape[1], image

    @property
    def num_episodes(self) -> int:
        return int(np.count_nonzero(self.episode_ends))

    @property
    def episode_ids(self) -> np.ndarray:
        """The episode of each row, counted from 0."""
        return np.cumsum(self.episode_ends) - self.episode_ends

    @property
    def episodes_in_source(self) -> np.ndarray:
        return self.episode_ids if self.source_episodes is None else self.source_episodes

    def namings(self, field: str) -> tuple[tuple[str, ...], ...]:
        """Each way in which the "observations" or "actions" may be named, most specific first."""
        if field == "actions":
            return (self.action_names,)
        from_layout = tuple(
            key if math.prod(shape) == 1 else f"{key}[{index}]"
            for key, shape in self.observation_layout
            for index in range(math.prod(shape))
        )
        return self.observation_names, from_layout

    def own_names(self, field: str) -> tuple[str, ...]:
        """The source's name for each column of the "observations", "actions" or "rewards"."""
        if field == "rewards":
            return self.headers.get(field, ())
        width = getattr(self, field).shape[1]
        namings = (self.headers.get(field, ()), *self.namings(field))
        return next((names for names in namings if len(names) == width), ())

    def column_name(self, field: str, index: int = 0) -> str:
        """A column for a message: by its own name, such as TT101, or else as "observation 3"."""
        if names := self.own_names(field.removeprefix("next_")):
            return "the next " * field.startswith("next_") + names[index]
        noun = field.removesuffix("s").replace("_", " ")
        is_single = field == "rewards" or getattr(self, field).shape[1] == 1
        return f"the {noun}" if is_single else f"{noun} {index}"

    def rows_in_source(self, rows: np.ndarray) -> np.ndarray:
        """Where these transitions stand in the source, for messages."""
        return rows if self.source_rows is None else self.source_rows[rows]

    def select(self, rows: np.ndarray | slice) -> "Dataset":
        """The chosen rows (a mask, indices or a slice). An episode ends wherever they skip."""
        indices = np.arange(len(self))[rows]
        skips = np.diff(indices, append=-1) != 1
        columns = {name: getattr(self, name) for name in (*ROW_FIELDS, "frames")}
        return dataclasses.replace(
            self,
            **{name: column[rows] for name, column in columns.items() if column is not None},
            episode_ends=self.episode_ends[rows] | skips,
            infos={name: column[rows] for name, column in self.infos.items()},
            source_rows=self.rows_in_source(indices),
            source_episodes=self.episodes_in_source[rows],
        )


def concatenate(datasets: Sequence[Dataset]) -> Dataset:
    """Joins datasets of one width, keeping the columns that all of them have."""
    datasets = share_kinds([dataset.source for dataset in datasets], datasets)
    columns = join_cameras(datasets)
    for name in (*ROW_FIELDS, "episode_ends"):
        parts = [getattr(dataset, name) for dataset in datasets]
        columns[name] = None if any(part is None for part in parts) else np.concatenate(parts)
    infos = {
        name: np.concatenate([dataset.infos[name] for dataset in datasets])
        for name in datasets[0].infos
        if all(name in dataset.infos for dataset in datasets)
    }
    files = tuple(file for dataset in datasets for file in dataset.files)
    return dataclasses.replace(
        datasets[0], **columns, infos=infos, source_rows=None, source_episodes=None, files=files
    )
