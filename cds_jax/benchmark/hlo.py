"""Reads the text of a compiled XLA program into computations, instructions and shapes."""

import dataclasses
import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b([a-z]\w*)\[([\d,]*)\](?:\{([\d,]*):?([^}]*)\})?")


class Shape(NamedTuple):
    """One array. `size` is in bytes, and `stored_size` adds the padding to whole tiles."""

    dimensions: tuple[int, ...]
    size: int
    stored_size: int
    in_hbm: bool


def _numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)]


def parse_shapes(text: str) -> tuple[Shape, ...]:
    """The arrays in a type such as `(f32[8]{0}, bf16[80,64]{0,1:T(8,128)(2,1)S(1)})`."""
    shapes = []
    for dtype, sizes, minor_to_major, layout in _ARRAY.findall(text):
        dimensions, bits = _numbers(sizes), [*_numbers(dtype), 8][0]
        stored = [dimensions[axis] for axis in _numbers(minor_to_major)] or list(dimensions)
        tile = re.search(r"T\(([\d,]+)\)", layout)
        for axis, length in zip(
            range(len(stored)), _numbers(tile[1] if tile else "")[::-1], strict=False
        ):
            stored[axis] += -stored[axis] % length
        size, stored_size = (math.prod(lengths) * bits // 8 for lengths in (dimensions, stored))
        # A layout names a memory space only if it is not the main one.
        shapes.append(Shape(tuple(dimensions), size, stored_size, "S(" not in layout))
    return tuple(shapes)


@dataclasses.dataclass(eq=False)
class Instruction:
    """`argument` is the text between the opcode's brackets, and `attributes` all that follows."""

    opcode: str
    shapes: tuple[Shape, ...]
    operands: list["Instruction"]
    argument: str
    attributes: str
    users: list["Instruction"] = dataclasses.field(default_factory=list, repr=False)
    called: dict[str, "Computation"] = dataclasses.field(default_factory=dict, repr=False)

    def attribute(self, name: str) -> str:
        found = re.search(rf"(?:^|, ){name}=(\{{[^}}]*\}}|[^,]*)", self.attributes)
        return found[1] if found else ""


@dataclasses.dataclass(eq=False)
class Computation:
    instructions: list[Instruction]
    root: Instruction

    def parameter(self, index: int) -> Instruction:
        parameters = (x for x in self.instructions if x.opcode == "parameter")
        return next(x for x in parameters if int(x.argument) == index)


def parse_program(text: str) -> Computation:
    """The entry computation. Its instructions lead to the others through `called`."""
    computations: dict[str, Computation] = {}
    instructions: dict[str, Instruction] = {}
    name = entry = ""
    for line in text.splitlines():
        if header := _COMPUTATION.match(line):
            name, instructions = header[2], {}
            entry = name if header[1] else entry
        elif name and (found := _INSTRUCTION.match(line)):
            is_root, result, shapes, opcode, argument, attributes = found.groups("")
            operands = [instructions[x] for x in re.findall(r"%([^\s,)]+)", argument)]
            new = Instruction(opcode, parse_shapes(shapes), operands, argument, attributes)
            for operand in dict.fromkeys(operands):
                operand.users.append(new)
            for role, callee in re.findall(r"\b(calls|body|condition)=%([^\s,]+)", attributes):
                new.called[role] = computations[callee]
            if opcode in ("call", "conditional"):
                callees = re.findall(r"%([^\s,}]+)", attributes.partition("metadata=")[0])
                new.called = {x: computations[x] for x in callees if x in computations}
            instructions[result] = new
            if is_root:
                root = new
        elif name and line == "}":
            computations[name], name = Computation(list(instructions.values()), root), ""
    return computations[entry]
