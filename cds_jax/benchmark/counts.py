"""The arithmetic, memory traffic and collectives of a program compiled for a TPU, on one chip.

XLA's own cost analysis cannot bound a time. It counts a loop's body once whatever the number of
trips, counts on-chip memory as if it were HBM, and counts an asynchronous copy several times.
"""

import collections
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cds_jax.benchmark.hlo import Computation, Instruction, Shape

COLLECTIVES = ("all-reduce", "all-gather", "reduce-scatter", "all-to-all", "collective-permute")
_SLICES = ("slice", "dynamic-slice", "gather")
_MOVE_NOTHING = re.compile(
    "parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|while|call|conditional|.*-done"
)
_NAME_A_BUFFER = ('"ConcatBitcast"', '"AllocateBuffer"')


class Collective(NamedTuple):
    kind: str
    size: int  # In bytes, of the larger of one chip's input and output.


@dataclasses.dataclass
class Counts:
    """The work of one chip.

    Attributes:
        flops: The multiplications and additions of matrix products and convolutions.
        hbm_bytes: Read and written, with padding, if each kernel touches each of its arrays once.
        collectives: How often each one runs.
        open_loops: How many loops have no fixed number of trips, and so are counted once.
    """

    flops: int = 0
    hbm_bytes: int = 0
    collectives: collections.Counter[Collective] = dataclasses.field(
        default_factory=collections.Counter
    )
    open_loops: int = 0


def convolution_flops(convolution: Instruction) -> int:
    """Products with padding or with the holes of a dilation are left out, as XLA leaves them."""
    labels = re.split("_|->", convolution.attribute("dim_labels"))
    image, kernel, output = (
        dict(zip(own, x.shapes[0].dimensions, strict=True))
        for own, x in zip(labels, [*convolution.operands, convolution], strict=True)
    )
    window = dict(re.findall(r"(\w+)=([\d_x-]+)", convolution.attribute("window")))
    products = output["b"] * output["f"] * kernel["i"]
    for axis in filter(str.isdecimal, output):
        stride, padding, spacing, dilation = (
            int(window[field].split("x")[int(axis)].split("_")[0]) if field in window else default
            for field, default in (("stride", 1), ("pad", 0), ("lhs_dilate", 1), ("rhs_dilate", 1))
        )
        taps = stride * np.arange(output[axis])[:, None] + dilation * np.arange(kernel[axis])
        places, holes = np.divmod(taps - padding, spacing)
        products *= int(np.count_nonzero((places >= 0) & (places < image[axis]) & (holes == 0)))
    return 2 * products


def _source(value: Instruction) -> Instruction:
    while value.opcode in ("copy", "copy-start", "copy-done", "bitcast"):
        value = value.operands[0]
    return value


def trip_count(loop: Instruction) -> int | None:
    """Of a loop that counts from one constant up to another. None for any other loop."""
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.attributes):
        return int(known[1])
    test, start = loop.called["condition"].root, loop.operands[0]
    if test.attribute("direction") != "LT" or start.opcode != "tuple":
        return None
    counter, limit = map(_source, test.operands)
    if counter.opcode != "get-tuple-element":
        return None
    index = int(counter.attribute("index"))
    following = _source(loop.called["body"].root.operands[index])
    if following.opcode != "add":
        return None
    numbers = [_source(start.operands[index]), limit, _source(following.operands[1])]
    if any(number.opcode != "constant" for number in numbers):
        return None
    return len(range(*(int(number.argument) for number in numbers)))


def _stored(shapes: tuple[Shape, ...]) -> int:
    return sum(shape.stored_size for shape in shapes)


def _read(user: Instruction, index: int) -> int:
    """How many bytes of an operand `user` reads. A slice of a table does not read the table."""
    whole = _stored(user.operands[index].shapes)
    if user.opcode in _SLICES and index == 0:
        return min(whole, _stored(user.shapes))
    if user.opcode == "dynamic-update-slice" and index == 0:
        return 0
    if user.opcode not in ("fusion", "bitcast"):
        return whole
    inner = user.called["calls"].parameter(index) if user.opcode == "fusion" else user
    reads = [_read(x, x.operands.index(inner)) for x in inner.users]
    return min(whole, sum(reads)) if reads else whole


def _written(kernel: Instruction) -> list[int]:
    """The bytes written to each output. An update in place writes only its slice."""
    if kernel.opcode == "fusion":
        return _written(kernel.called["calls"].root)
    if kernel.opcode == "tuple":
        return [size for part in kernel.operands for size in _written(part)]
    if kernel.opcode == "dynamic-update-slice":
        return [_stored(kernel.operands[1].shapes)]
    return [shape.stored_size for shape in kernel.shapes]


def hbm_bytes(kernel: Instruction) -> int:
    if _MOVE_NOTHING.fullmatch(kernel.opcode):
        return 0
    if kernel.attribute("custom_call_target") in _NAME_A_BUFFER:
        return 0
    if kernel.opcode.endswith("-start"):  # Its first two shapes are the source and the destination.
        ends = kernel.shapes[:2]
        return min(shape.stored_size for shape in ends) * sum(shape.in_hbm for shape in ends)
    reads = (
        _read(kernel, index)
        for index, operand in enumerate(kernel.operands)
        if all(shape.in_hbm for shape in operand.shapes)
    )
    writes = zip(_written(kernel), kernel.shapes, strict=False)
    return sum(reads) + sum(size for size, shape in writes if shape.in_hbm)


def _fused(kernel: Instruction) -> Iterator[Instruction]:
    yield kernel
    for part in kernel.called["calls"].instructions if "calls" in kernel.called else ():
        yield from _fused(part)


def _collective(part: Instruction) -> Collective | None:
    kind = part.opcode.removesuffix("-start")
    if kind not in COLLECTIVES:
        return None
    # One that overlaps with arithmetic stands again in each fusion that it spans, even in loops.
    starts = (x.attribute("custom_call_target") == '"AsyncCollectiveStart"' for x in part.users)
    if "chain_id=" in part.attributes and not any(starts):
        return None
    inputs = [shape.size for operand in part.operands for shape in operand.shapes]
    outputs = [shape.size for shape in part.shapes]
    if kind == "all-gather":  # The asynchronous form lists its inputs among its outputs.
        return Collective(kind, sum(outputs) - sum(inputs) * (kind != part.opcode))
    return Collective(kind, sum(inputs))


def _add(counts: Counts, computation: Computation, times: int) -> None:
    for kernel in computation.instructions:
        if kernel.opcode == "while":
            trips = trip_count(kernel)
            counts.open_loops += trips is None
            _add(counts, kernel.called["body"], times * (1 if trips is None else trips))
        elif kernel.opcode in ("call", "conditional"):
            for branch in kernel.called.values():
                _add(counts, branch, times)
        counts.hbm_bytes += times * hbm_bytes(kernel)
        for part in _fused(kernel):
            if part.opcode == "convolution":
                counts.flops += times * convolution_flops(part)
            elif collective := _collective(part):
                counts.collectives[collective] += times


def count(computation: Computation) -> Counts:
    counts = Counts()
    _add(counts, computation, 1)
    return counts


def count_one_trip(computation: Computation) -> Counts:
    """One trip of the innermost loop of open length that does most of the arithmetic."""
    whole = count(computation)
    for kernel in computation.instructions:
        if kernel.opcode == "while" and trip_count(kernel) is None:
            body = kernel.called["body"]
            if 2 * count(body).flops >= whole.flops:
                return count_one_trip(body)
    return whole
