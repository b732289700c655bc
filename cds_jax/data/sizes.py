"""The sizes of a domain's data, stated without the data."""

import dataclasses
import numbers
from typing import TYPE_CHECKING

from cds_jax.errors import CdsError

if TYPE_CHECKING:
    import gymnasium


@dataclasses.dataclass(frozen=True)
class DataSizes:
    """What `get_sizes(config)` returns, so that `plan` need not read or make a dataset.

    Attributes:
        observation_size: The columns of an observation, or of the state beside an image.
        action_size: The columns of an action.
        transitions: About how many all tasks and the pool have. Images do not need it.
        image_shape: Height, width and channels, if there are images.
    """

    observation_size: int
    action_size: int
    transitions: int | None = None
    image_shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.image_shape, tuple) or len(self.image_shape) not in (0, 3):
            raise CdsError(
                f"DataSizes.image_shape is {self.image_shape!r}. Give (height, width, channels)."
            )
        fields = [
            ("observation_size", self.observation_size, 0 if self.image_shape else 1),
            ("action_size", self.action_size, 1),
            ("transitions", 1 if self.transitions is None else self.transitions, 1),
            *(("image_shape", length, 1) for length in self.image_shape),
        ]
        for name, value, least in fields:
            if not isinstance(value, numbers.Integral) or value < least:
                raise CdsError(
                    f"DataSizes.{name} takes whole numbers from {least} up, not {value!r}."
                )

    @classmethod
    def of_env(cls, env: "gymnasium.Env", transitions: int | None = None) -> "DataSizes":
        """From the spaces of an environment, which is neither reset nor rendered."""
        from gymnasium import spaces

        seen = env.observation_space
        parts = dict(seen.spaces) if isinstance(seen, spaces.Dict) else {"image": seen}
        image, action_size = parts.get("image"), spaces.flatdim(env.action_space)
        if image is None or len(image.shape or ()) != 3 or image.dtype != "uint8":
            return cls(spaces.flatdim(seen), action_size, transitions)
        state_size = spaces.flatdim(parts["state"]) if "state" in parts else 0
        return cls(state_size, action_size, transitions, tuple(image.shape or ()))
