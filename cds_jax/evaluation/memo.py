"""Keeps the last result of a costly fit, so that many policies on one log pay for it once."""

import hashlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


class remembers_last(Generic[Result]):
    """For a function of arrays and numbers, which are compared by their contents."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self._results: dict[bytes, Result] = {}

    def __call__(self, *arguments: Any) -> Result:
        digest = hashlib.sha256()
        for array in map(np.ascontiguousarray, jax.tree.leaves(arguments)):
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.data)
        results, key = self._results, digest.digest()
        if key not in results:
            results = self._results = {key: self._function(*arguments)}
        return results[key]
