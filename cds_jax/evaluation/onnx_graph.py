"""A JAX function as an ONNX model, by translating its primitives one by one.

The function is traced for one row, so that all shapes are fixed, and ONNX's Scan maps it over the
rows. jax2onnx does this job too, but it needs an older Orbax than our checkpoints do.
"""

import dataclasses
import math
import string
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from cds_jax.errors import CdsError, import_extra

OPSET, IR_VERSION = 17, 8

# The primitives that are one ONNX operator on the same inputs.
OPERATORS = {
    "abs": "Abs",
    "add": "Add",
    "add_any": "Add",
    "and": "And",
    "copy": "Identity",
    "cos": "Cos",
    "div": "Div",
    "eq": "Equal",
    "erf": "Erf",
    "exp": "Exp",
    "floor": "Floor",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "log": "Log",
    "logistic": "Sigmoid",
    "lt": "Less",
    "max": "Max",
    "min": "Min",
    "mul": "Mul",
    "neg": "Neg",
    "not": "Not",
    "or": "Or",
    "pow": "Pow",
    "round": "Round",
    "sign": "Sign",
    "sin": "Sin",
    "sqrt": "Sqrt",
    "stop_gradient": "Identity",
    "sub": "Sub",
    "tanh": "Tanh",
}
# These only move numbers about. Running one on their places tells which number goes where.
MOVES = {"concatenate", "pad", "rev", "slice", "split", "stack", "tile", "unstack"}
_POOLING = "window_dimensions", "window_strides", "padding"


@dataclasses.dataclass(frozen=True)
class Node:
    """A value that depends on the inputs. All others are worked out at once, and stored."""

    name: str


def _ints(values: Any) -> np.ndarray:
    return np.asarray(values, np.int64)


def _unsupported(primitive: str) -> CdsError:
    return CdsError(f"The policy uses JAX's {primitive!r}, which the export cannot write as ONNX.")


class Graph:
    """Collects nodes. Calling it adds one."""

    def __init__(self) -> None:
        self.onnx = import_extra("onnx", "onnx", "Exporting a policy")
        self.nodes: list[Any] = []
        self.constants: dict[tuple, Any] = {}

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> Node:
        output = f"{operator}_{len(self.nodes)}"
        names = list(map(self.name_of, inputs))
        self.nodes.append(self.onnx.helper.make_node(operator, names, [output], **attributes))
        return Node(output)

    def name_of(self, value: Any) -> str:
        if isinstance(value, Node):
            return value.name
        array = np.asarray(value)
        identity = array.dtype, array.shape, array.tobytes()
        if identity not in self.constants:
            name = f"constant_{len(self.constants)}"
            self.constants[identity] = self.onnx.numpy_helper.from_array(array, name)
        return self.constants[identity].name

    def type_of(self, dtype: Any) -> int:
        return self.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))

    def cast(self, value: Any, dtype: Any) -> Node:
        return self("Cast", value, to=self.type_of(dtype))

    def reshape(self, value: Any, shape: Sequence[int]) -> Any:
        if isinstance(value, Node):
            return self("Reshape", value, _ints(shape))
        return np.reshape(value, shape)

    def trace(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        """Adds a closed jaxpr, and returns its outputs."""
        known = dict(zip(jaxpr.jaxpr.constvars, jaxpr.consts, strict=True))
        known.update(zip(jaxpr.jaxpr.invars, inputs, strict=True))

        def read(x: Any) -> Any:
            is_literal = isinstance(x, core.Literal)
            return np.asarray(x.val, x.aval.dtype) if is_literal else known[x]

        for equation in jaxpr.jaxpr.eqns:
            results = self._equation(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.jaxpr.outvars))

    def _equation(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            return self.trace(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if not any(isinstance(x, Node) for x in inputs):
            results = primitive.bind(*inputs, **params)
            return results if primitive.multiple_results else [results]
        if primitive.name in MOVES:
            return self._move(equation, inputs)
        if primitive.name in OPERATORS:
            return [self(OPERATORS[primitive.name], *inputs)]
        return [self._other(equation, *inputs)]

    def _move(self, equation: Any, inputs: list[Any]) -> list[Node]:
        shapes = [x.aval.shape for x in equation.invars]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        parts = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
        places = equation.primitive.bind(*map(np.reshape, parts, shapes), **equation.params)
        filled = [x for x, shape in zip(inputs, shapes, strict=True) if math.prod(shape)]
        flat = self("Concat", *(self.reshape(x, [-1]) for x in filled), axis=0)
        return [self("Gather", flat, part) for part in jax.tree.leaves(places)]

    def _windows(
        self, operator: str, strides: Any, padding: Any, x: Any, *rest: Any, **more: Any
    ) -> Node:
        """Over images whose channels come last, where ONNX has them first."""
        x, pads = self("Transpose", x, perm=(0, 3, 1, 2)), np.transpose(padding).ravel().tolist()
        x = self(operator, x, *rest, strides=strides, pads=pads, **more)
        return self("Transpose", x, perm=(0, 2, 3, 1))

    def _other(self, equation: Any, x: Any, *rest: Any) -> Node:
        params, before, after = equation.params, equation.invars[0].aval, equation.outvars[0].aval
        match equation.primitive.name:
            case "reshape" | "squeeze" if not params.get("dimensions") or "new_sizes" not in params:
                return self.reshape(x, after.shape)
            case "transpose":
                return self("Transpose", x, perm=params["permutation"])
            case "broadcast_in_dim":
                padded = np.ones(after.ndim, int)
                padded[list(params["broadcast_dimensions"])] = before.shape
                return self("Expand", self.reshape(x, padded.tolist()), _ints(after.shape))
            case "convert_element_type":
                return self.cast(x, after.dtype)
            case "select_n" if before.dtype == bool:
                return self("Where", x, rest[1], rest[0])
            case "ne":
                return self("Not", self("Equal", x, *rest))
            case "atan2":
                pi = np.float32(np.pi)
                half_turn = self("Where", self("Less", x, np.float32(0)), -pi, pi)
                behind = self("Where", self("Less", *rest, np.float32(0)), half_turn, np.float32(0))
                return self("Add", self("Atan", self("Div", x, *rest)), behind)
            case "rsqrt":
                return self("Reciprocal", self("Sqrt", x))
            case "square" | "integer_pow":
                return self("Pow", x, np.asarray(params.get("y", 2), before.dtype))
            case "reduce_sum":
                return self(
                    "ReduceSum", x, _ints(params["axes"]), keepdims=0, noop_with_empty_axes=1
                )
            case "reduce_max" | "reduce_min" as name:
                return self(f"Reduce{name[-3:].title()}", x, axes=params["axes"], keepdims=0)
            case "argmax" | "argmin" as name:
                found = self(f"Arg{name[-3:].title()}", x, axis=params["axes"][0], keepdims=0)
                return self.cast(found, after.dtype)
            case "dot_general":
                ranks = [operand.aval.ndim for operand in equation.invars]
                return self(
                    "Einsum", x, *rest, equation=_einsum(ranks, params["dimension_numbers"])
                )
            case "conv_general_dilated" if _is_plain_convolution(params):
                kernel = np.transpose(rest[0], params["dimension_numbers"].rhs_spec)
                return self._windows("Conv", params["window_strides"], params["padding"], x, kernel)
            case "reduce_window_max" if params["window_dimensions"][::3] == (1, 1):
                size, *steps = (params[name][1:3] for name in _POOLING)
                return self._windows("MaxPool", *steps, x, kernel_shape=size)
            case "dynamic_slice":
                for axis, (start, size) in enumerate(zip(rest, after.shape, strict=True)):
                    if size < before.shape[axis]:
                        places = self("Add", start, np.arange(size, dtype=np.int32))
                        x = self("Gather", x, places, axis=axis)
                return self("Identity", x)
            case "gather" if _takes_rows(params, before.shape, after.ndim):
                rows = self.reshape(rest[0], equation.invars[1].aval.shape[:-1])
                return self("Gather", x, rows)
        raise _unsupported(equation.primitive.name)


def _einsum(ranks: Sequence[int], dimension_numbers: Any) -> str:
    """The result of `dot_general` has the batch axes, then the left's others, then the right's."""
    letters = iter(string.ascii_lowercase)
    left, right = ([next(letters) for _ in range(rank)] for rank in ranks)
    for ours, theirs in dimension_numbers:
        for i, j in zip(ours, theirs, strict=True):
            right[j] = left[i]
    batch = [left[i] for i in dimension_numbers[1][0]]
    free = [x for x in left + right if (x in left) != (x in right)]
    return f"{''.join(left)},{''.join(right)}->{''.join(batch + free)}"


def _is_plain_convolution(params: Mapping[str, Any]) -> bool:
    numbers = params["dimension_numbers"]
    factors = *params["lhs_dilation"], *params["rhs_dilation"], params["feature_group_count"]
    return numbers.lhs_spec == numbers.out_spec == (0, 3, 1, 2) and set(factors) == {1}


def _takes_rows(params: Mapping[str, Any], shape: Sequence[int], rank: int) -> bool:
    """Whether a gather is `array[indices]`."""
    numbers = params["dimension_numbers"]
    return (
        numbers.start_index_map == numbers.collapsed_slice_dims == (0,)
        and tuple(params["slice_sizes"]) == (1, *shape[1:])
        and numbers.offset_dims == tuple(range(rank - len(shape) + 1, rank))
    )


def row_by_row(function: Callable[..., Mapping[str, Any]], row: Mapping[str, np.ndarray]) -> Any:
    """A model that applies `function` to each row of its inputs. Integers are int64 outside it.

    Args:
        function: From one row of each input to one row of each output, by name.
        row: An example of each input, by name.
    """
    graph = Graph()
    helper = graph.onnx.helper
    with jax.disable_jit():  # Unrolls the loops.
        jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*row.values())
    outputs = dict(sorted(outputs.items()))  # The order in which JAX flattens a dict.

    def outer_type(example: Any) -> np.dtype:
        return np.dtype(np.int64 if example.dtype.kind == "i" else example.dtype)

    def declare(arrays: Mapping[str, Any], suffix: str = "", *rows: str) -> list[Any]:
        return [
            helper.make_tensor_value_info(
                name + suffix, graph.type_of(outer_type(x)), [*rows, *x.shape]
            )
            for name, x in arrays.items()
        ]

    inputs = [graph.cast(Node(f"{name}_row"), x.dtype) for name, x in row.items()]
    for (name, x), value in zip(outputs.items(), graph.trace(jaxpr, inputs), strict=True):
        result = graph.cast(value, outer_type(x))
        graph.nodes.append(helper.make_node("Identity", [result.name], [f"{name}_row"]))
    constants = list(graph.constants.values())
    body = helper.make_graph(
        graph.nodes, "row", declare(row, "_row"), declare(outputs, "_row"), constants
    )
    scan = helper.make_node("Scan", list(row), list(outputs), body=body, num_scan_inputs=len(row))
    model = helper.make_model(
        helper.make_graph([scan], "policy", declare(row, "", "rows"), declare(outputs, "", "rows")),
        producer_name="cds-jax",
        ir_version=IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
    )
    graph.onnx.checker.check_model(model)
    return model
