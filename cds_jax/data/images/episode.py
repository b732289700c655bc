"""One episode of images, as users hand it over."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from cds_jax.errors import CdsError


@dataclasses.dataclass(frozen=True, eq=False)
class ImageEpisode:
    """An episode of `steps` actions, with an observation before each and one after the last.

    Attributes:
        images: uint8, [steps + 1, height, width, channels].
        actions: [steps, size], in your own units.
        successes: For each task's name, whether the episode ended in a success for it. That
            is the reward of its last step; all other rewards are 0.
        states: What the policy sees beside the image, [steps + 1, size]. There may be none.
        terminated: False if a time limit or the like cut the episode off.
    """

    images: np.ndarray
    actions: np.ndarray
    successes: Mapping[str, bool]
    states: np.ndarray | None = None
    terminated: bool = True

    def arrays(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The images, states and actions, checked. `name` is for errors."""
        try:
            images, actions = np.asarray(self.images), np.asarray(self.actions, np.float32)
            nothing = np.zeros((*images.shape[:1], 0))
            states = np.asarray(nothing if self.states is None else self.states, np.float32)
        except (ValueError, TypeError) as error:
            raise CdsError(f"{name} is not made of regular arrays of numbers: {error}") from error
        if images.dtype != np.uint8 or images.ndim != 4 or not images.size:
            raise CdsError(
                f"{name} has images of {images.dtype} {images.shape}. They must be uint8, from 0 "
                "to 255, of shape [steps + 1, height, width, channels]."
            )
        if actions.ndim != 2 or states.ndim != 2 or not actions.size:
            raise CdsError(
                f"{name} has actions of shape {actions.shape} and states of shape {states.shape}. "
                "They must be [steps, size] and [steps + 1, size], with at least one step."
            )
        if not len(images) == len(states) == len(actions) + 1:
            raise CdsError(
                f"{name} has {len(actions)} actions, {len(images)} images and {len(states)} "
                "states. It needs an observation before each action and one after the last."
            )
        if not (np.isfinite(actions).all() and np.isfinite(states).all()):
            raise CdsError(f"{name} has actions or states that are not finite.")
        if not isinstance(self.successes, Mapping) or not all(
            isinstance(task, str) and np.ndim(flag) == 0 and flag in (0, 1)
            for task, flag in self.successes.items()
        ):
            raise CdsError(f"{name} needs successes such as {{'lift': True, 'place': False}}.")
        return images, states, actions
