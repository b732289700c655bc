"""TPU generations with their published peak rates, and the slices that Cloud TPU rents."""

import dataclasses
import math
import re
from typing import NamedTuple

from cds_jax.errors import CdsError, choose

GIB = 2**30


class Generation(NamedTuple):
    """One chip, from the system architecture pages of Cloud TPU's documentation."""

    flops_per_second: float  # In bfloat16.
    hbm_bytes_per_second: float
    link_bytes_per_second: float  # One link to a neighbouring chip, in one direction.
    memory_bytes: int  # The part of HBM that the compiler gives to programs.
    cores: int  # A slice's name counts these.
    shapes: tuple[tuple[int, ...], ...]


_TORI = (
    *((2, 2, 1), (2, 2, 2), (2, 2, 4), (2, 4, 4), (4, 4, 4), (4, 4, 8)),
    *((4, 8, 8), (8, 8, 8), (8, 8, 16), (8, 16, 16), (16, 16, 16)),
)
_GRIDS = ((1, 1), (2, 2), (2, 4), (4, 4), (4, 8), (8, 8), (8, 16), (16, 16))

GENERATIONS = {
    "v4": Generation(275e12, 1200e9, 50e9, int(30.75 * GIB), 2, _TORI[:-1]),
    "v5e": Generation(197e12, 819e9, 50e9, int(15.75 * GIB), 1, _GRIDS),
    "v5p": Generation(459e12, 2765e9, 100e9, int(95.74 * GIB), 2, _TORI),
    "v6e": Generation(918e12, 1638e9, 100e9, int(31.25 * GIB), 1, _GRIDS),
}


@dataclasses.dataclass(frozen=True)
class Topology:
    """A slice: so many chips of one generation along each axis."""

    generation: str
    shape: tuple[int, ...]

    @classmethod
    def all_of(cls, generation: str) -> list["Topology"]:
        shapes = choose(GENERATIONS, generation, "TPU generation").shapes
        return [cls(generation, shape) for shape in shapes]

    @classmethod
    def parse(cls, name: str) -> "Topology":
        """From an accelerator type such as `v4-32`, `v5e-16` or `v5litepod-16`."""
        found = re.fullmatch(r"(\w+)-(\d+)", name.lower().replace("v5litepod", "v5e"))
        if not found:
            raise CdsError(f"{name!r} names no TPU slice. Write it as in v4-32 or v5e-16.")
        slices = {topology.name: topology for topology in cls.all_of(found[1])}
        return choose(slices, found[0], "TPU slice")

    @property
    def chip(self) -> Generation:
        return GENERATIONS[self.generation]

    @property
    def chips(self) -> int:
        return math.prod(self.shape)

    @property
    def name(self) -> str:
        return f"{self.generation}-{self.chips * self.chip.cores}"

    @property
    def host_shape(self) -> tuple[int, ...]:
        """A two-dimensional slice of up to 8 chips has one host. Other hosts have 4 chips."""
        return (*self.shape, 1) if len(self.shape) == 2 and self.chips <= 8 else (2, 2, 1)

    @property
    def hosts(self) -> int:
        return self.chips // math.prod(self.host_shape)

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Which axes close into a ring: all of whole 4 x 4 x 4 cubes, or a pod's full 16 chips."""
        if len(self.shape) == 3:
            return (min(self.shape) >= 4,) * 3
        return (*(length == 16 for length in self.shape), False)
