"""Trees of arrays as flat mappings, for files. Stored files depend on these names."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from cds_jax.errors import CdsError

T = TypeVar("T")


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def stack(trees: Sequence[T]) -> T:
    """Several seeds' NumPy trees with a leading axis of seeds. One alone stays as it is."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *xs: np.stack(xs), *trees)


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    """The leaves, under names such as `learner.actor.params.input.kernel`."""
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def fill(template: T, arrays: Mapping[str, np.ndarray], prefix: str = "") -> T:
    """Puts the arrays whose names begin with `prefix` in the places of a tree of their shapes."""

    def find(path: tuple, leaf: Any) -> np.ndarray:
        name = prefix + _name(path)
        if name not in arrays or arrays[name].shape != leaf.shape:
            raise CdsError(
                f"The saved arrays do not fit the config: {name} {leaf.shape} is absent."
            )
        return arrays[name]

    return jax.tree.map_with_path(find, template)
