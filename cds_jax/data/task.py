"""A task: a name, its data, and how to score anyone else's."""

import dataclasses
import inspect
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.images.dataset import ImageDataset, load_images, shard_paths
from cds_jax.data.readers import load
from cds_jax.errors import CdsError

if TYPE_CHECKING:
    import gymnasium

RowFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
AnyDataset = Dataset | ImageDataset
Source = load.Source | ImageDataset | Callable[[], AnyDataset]

LARGEST_REWARD = 1e30  # Sums of larger ones would overflow float32.


def resolve(source: Source) -> AnyDataset:
    found = source() if callable(source) else source
    if isinstance(found, ImageDataset):
        return found
    if isinstance(found, str | os.PathLike) and shard_paths(found):
        return load_images(found)
    return load.load_dataset(found)


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """One of the tasks that a policy is trained for.

    Attributes:
        name: How policies, tables and logs refer to the task.
        data: Its own transitions: a `Dataset` or `ImageDataset`, anything that `load_dataset` or
            `load_images` reads, or a function that returns one. Files and functions are left
            alone until training needs them.
        reward: Maps NumPy batches (observations, actions, next_observations) to rewards. Without
            it, own transitions keep their logged rewards and borrowed ones get the lowest of those.
            Where there are cameras, it gets only the state beside them.
        terminal: Like `reward`, but says which transitions end the task. Without it, they keep
            their logged flags.
        env: A Gymnasium id, or a function that makes an environment, to evaluate in.
        skill: The group that the `skill` rule shares within.
    """

    name: str
    data: Source
    reward: RowFunction | None = None
    terminal: RowFunction | None = None
    env: "str | Callable[..., gymnasium.Env] | None" = None
    skill: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise CdsError(f"A task's name must be some text, not {self.name!r}.")
        for field in ("reward", "terminal"):
            if not (getattr(self, field) is None or callable(getattr(self, field))):
                raise CdsError(
                    f"Task {self.name!r}: `{field}` must be a function of "
                    "(observations, actions, next_observations)."
                )
        if not (self.env is None or isinstance(self.env, str) or callable(self.env)):
            raise CdsError(
                f"Task {self.name!r}: `env` must be a Gymnasium id or a function that makes an "
                "environment, since evaluation runs several at once."
            )

    def has_rewards(self, dataset: AnyDataset | None = None) -> bool:
        """From its function or in its data, which is read only if needed and not given."""
        if self.reward is not None:
            return True
        dataset = resolve(self.data) if dataset is None else dataset
        return isinstance(dataset, ImageDataset) or dataset.rewards is not None

    def make_env(self, render: bool = False) -> "gymnasium.Env":
        import gymnasium

        options: dict[str, Any] = {"render_mode": "rgb_array"} if render else {}
        if callable(self.env):
            try:
                inspect.signature(self.env).bind(**options)
            except TypeError:
                options = {}
            return self.env(**options)
        try:
            return gymnasium.make(str(self.env), **options)
        except gymnasium.error.Error as error:
            raise CdsError(f"Task {self.name!r}: cannot make {self.env!r}. {error}") from error

    def label(
        self, field: str, observations: np.ndarray, actions: np.ndarray, outcomes: np.ndarray
    ) -> np.ndarray:
        """Calls the `reward` or `terminal` function and checks what it returns."""
        views = [array.view() for array in (observations, actions, outcomes)]
        for view in views:
            view.flags.writeable = False
        where = f"The {field} function of task {self.name!r}"
        values = np.asarray(getattr(self, field)(*views))
        if values.shape not in ((len(actions),), (len(actions), 1)):
            raise CdsError(
                f"{where} returned shape {values.shape} for {len(actions)} transitions. "
                "It gets whole batches and must return one value for each transition."
            )
        if values.dtype.kind not in "biuf":
            raise CdsError(f"{where} returned {values.dtype} values, which are no numbers.")
        if not (fits := np.abs(values, dtype=float) <= LARGEST_REWARD).all():
            row = int(np.argmin(fits))
            raise CdsError(
                f"{where} returned {values.flat[row]} for the observation {observations[row]}. "
                f"It must return finite numbers of size {LARGEST_REWARD:g} at most."
            )
        return values.reshape(-1).astype(np.float32 if field == "reward" else bool)
