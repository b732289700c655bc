"""From cameras' frames and the state beside them to what a learner sees."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.data.cameras import Camera, Shape, View
from cds_jax.data.dataset import Sizes
from cds_jax.data.frame_table import FrameCache
from cds_jax.learners import resnet
from cds_jax.learners.layers import FULL_PRECISION

FITTED_FRAMES, CODES_AT_ONCE = 10_000, 4_096
FEATURE_VARIANCE = 32.0  # Of all of a camera's features together. A state column has 1.
RIDGE = 0.1  # Of the mean change in a step. It keeps what hardly varies from looking slow.

Observe = Callable[[np.ndarray, np.ndarray], Any]


@dataclasses.dataclass(frozen=True)
class EncoderSettings:
    kind: Literal["frozen", "small"] = setting(
        "frozen",
        "How cameras are seen: frozen is a pretrained ResNet-18 that runs once over the data, and "
        "small is a convolutional network that is trained with the learner.",
    )
    path: str | None = setting(None, "A ResNet-18 as safetensors, in place of the download.")
    size: int = setting(128, "Frames shrink until no side has more pixels than this.", POSITIVE)
    features: int = setting(128, "The frozen encoder's outputs for each camera.", POSITIVE)
    noise: float = setting(
        0.2, "The standard deviation of the noise that training adds to those.", NON_NEGATIVE
    )
    shift: int = setting(4, "The pixels by which the small one's frames may shift.", NON_NEGATIVE)


def _resize(frames: Array, height: int, width: int) -> Array:
    """Neighbouring lines are averaged first, which costs far less than the filter that follows."""
    lines = frames.shape[1]
    group = max(n for n in range(1, max(lines // height, 1) + 1) if lines % n == 0)
    images = sum(frames[:, i::group].astype(jnp.float32) for i in range(group)) / group
    return jax.image.resize(images, (len(frames), height, width, 3), "linear")


@functools.partial(jax.jit, static_argnums=0)
def _square(side: int, frames: Array) -> Array:
    return jnp.round(_resize(frames, side, side)).astype(jnp.uint8)


def _cosines(height: int, width: int) -> np.ndarray:
    """The three lowest waves of the discrete cosine transform, [3, height, width]."""
    down, across = (np.cos(np.pi * (np.arange(n) + 0.5) / n) * np.sqrt(2) for n in (height, width))
    return np.array(np.broadcast_arrays(1, across, down[:, None]), np.float32) / (height * width)


@functools.partial(jax.jit, static_argnums=0)
def _pooled(size: int, weights: resnet.Weights, frames: Array) -> Array:
    """Each channel's mean and its lean along each side, which move smoothly with an object."""
    shrink = min(size / max(frames.shape[1:3]), 1)
    images = _resize(frames, *(max(round(side * shrink), 1) for side in frames.shape[1:3]))
    pooled = [
        jnp.einsum("rhwc,uhw->ruc", x, _cosines(*x.shape[1:3]), precision=FULL_PRECISION)
        for x in resnet.feature_maps(weights, images)
    ]
    return jnp.concatenate([x.reshape(len(x), -1) for x in pooled], axis=1)


def slow_features(codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the codes, and a projection on their slowest directions, the slowest first.

    These vary most over the data for how much they change in a step (Wiskott and Sejnowski 2002).
    Where things are changes slowly, and the network's aliasing quickly. All features change about
    equally in a step, so the slow ones are the large ones.

    Args:
        codes: Before and after each of some transitions, [2, rows, width].
        count: How many features to keep.
    """
    before, after = codes.astype(float)
    mean, width = before.mean(axis=0), before.shape[1]
    spread, change = (x.T @ x / len(x) for x in (before - mean, after - before))
    noise = RIDGE * np.trace(change) + 1e-6 * (np.trace(spread) + 1e-2 * mean @ mean) + 1e-30
    slowest = max(width - count, 0), width - 1
    variances, axes = scipy.linalg.eigh(
        spread, change + noise / width * np.eye(width), subset_by_index=slowest
    )
    varies = variances > 1e-4
    gain = np.sqrt(FEATURE_VARIANCE / variances[varies].sum()) if varies.any() else 0
    return mean.astype("f4"), np.ascontiguousarray((gain * axes * varies)[:, ::-1], np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Encoder:
    """What happens to frames before a learner, the same in training and in a policy.

    This one shrinks the cameras to one square and stacks their channels, for a learner that
    trains its own convolutions.

    Attributes:
        shapes: Of each camera's frames as they were logged, by its key.
        size: As in `EncoderSettings`.
        weights: What has to be stored with a run.
    """

    shapes: Mapping[str, Shape]
    size: int
    weights: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def _side(self) -> int:
        return min(self.size, max(max(shape[:2]) for shape in self.shapes.values()))

    @property
    def recipe(self) -> str:
        """Names what `encode` does."""
        return f"square-{self._side}"

    def sizes(self, state_size: int, action_size: int) -> Sizes:
        """Of what the learner sees and does."""
        return state_size, action_size, (self._side, self._side, 3 * len(self.shapes))

    def encode(self, frames: Any) -> Array:
        """The costly part, which is cached. `frames` are one camera's, uint8 [rows, *shape]."""
        return _square(self._side, frames)

    def join(self, codes: Sequence[Any], states: Any) -> Any:
        """The rest, from each camera's codes and the scaled states. They are NumPy's or JAX's."""
        return View(codes[0].__array_namespace__().concatenate(codes, axis=-1), states)

    def __call__(self, frames: Mapping[str, Any], states: Any) -> Any:
        return self.join([self.encode(frames[key]) for key in self.shapes], states)

    def _caches(self, cameras: Mapping[str, Camera], numbers: np.ndarray) -> list[FrameCache]:
        return [
            FrameCache.fill(cameras[key], numbers, self.encode, self.recipe, f"Encoding {key}")
            for key in self.shapes
        ]

    def watch(self, cameras: Mapping[str, Camera], numbers: np.ndarray) -> Observe:
        """Caches these frames. The result maps any of their numbers, and states, to a view."""
        caches = self._caches(cameras, numbers)

        def observe(numbers: np.ndarray, states: np.ndarray) -> View:
            codes = [cache[numbers] for cache in caches]
            # NumPy takes ten times as long to interleave channels as to read them.
            return self.join(jax.block_until_ready(jax.device_put(codes)), states)

        return observe


@dataclasses.dataclass(frozen=True, eq=False)
class FrozenEncoder(Encoder):
    """Appends the slowest combinations of a pretrained network's features to the state.

    The cameras take turns along them, so the first columns are the main ones of all.
    """

    @classmethod
    def fit(
        cls,
        settings: EncoderSettings,
        shapes: Mapping[str, Shape],
        cameras: Mapping[str, Camera],
        frames: np.ndarray,
    ) -> "FrozenEncoder":
        """To the frames before and after some transitions, [rows, 2]."""
        path = Path(settings.path).expanduser() if settings.path else resnet.download()
        weights = dict(resnet.read_weights(path))
        caches = cls(shapes, settings.size, dict(weights))._caches(cameras, frames)
        sample = frames[:: 1 + len(frames) // FITTED_FRAMES].T
        fits = [slow_features(cache[sample], settings.features) for cache in caches]
        weights["means"], weights["projections"] = map(np.stack, zip(*fits, strict=True))
        return cls(shapes, settings.size, weights)

    @functools.cached_property
    def _network(self) -> resnet.Weights:
        with jax.ensure_compile_time_eval():
            return jax.device_put({name: x for name, x in self.weights.items() if "." in name})

    @functools.cached_property
    def recipe(self) -> str:
        content = b"".join(np.asarray(x).tobytes() for _, x in sorted(self._network.items()))
        return f"resnet-{self.size}-{hashlib.sha256(content).hexdigest()[:16]}"

    def sizes(self, state_size: int, action_size: int) -> Sizes:
        cameras, _, features = self.weights["projections"].shape
        return state_size + cameras * features, action_size, ()

    def encode(self, frames: Any) -> Array:
        return _pooled(self.size, self._network, frames)

    def join(self, codes: Sequence[Any], states: Any) -> Any:
        xp = codes[0].__array_namespace__()
        fits = self.weights["means"], self.weights["projections"]
        with jax.default_matmul_precision(FULL_PRECISION):
            features = [(x - mean) @ axes for x, mean, axes in zip(codes, *fits, strict=True)]
        return xp.concatenate([states, xp.stack(features, -1).reshape(*states.shape[:-1], -1)], -1)

    def watch(self, cameras: Mapping[str, Camera], numbers: np.ndarray) -> Observe:
        caches = self._caches(cameras, numbers)

        def observe(numbers: np.ndarray, states: np.ndarray) -> np.ndarray:
            return self.join([cache[numbers] for cache in caches], states)

        def in_blocks(numbers: np.ndarray, states: np.ndarray) -> np.ndarray:
            """The codes are several times as wide as the features."""
            parts = (np.array_split(x, 1 + len(x) // CODES_AT_ONCE) for x in (numbers, states))
            return np.concatenate(list(map(observe, *parts)))

        return in_blocks
