"""Keeps the last result of a costly fit, so that many policies on one log pay for it once."""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

_last: dict[Callable, tuple[bytes, Any]] = {}


def remembers_last(function: Callable[..., Result]) -> Callable[..., Result]:
    """For a function of arrays and numbers, which are compared by their contents."""

    def remembering(*arguments: Any) -> Result:
        digest = hashlib.sha256()
        for array in map(np.ascontiguousarray, jax.tree.leaves(arguments)):
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.data)
        key, result = _last.get(function, (b"", None))
        if key != digest.digest():
            result = function(*arguments)
            _last[function] = digest.digest(), result
        return result  # type: ignore[return-value]

    return remembering


def forget() -> None:
    _last.clear()
