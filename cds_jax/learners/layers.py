"""The two operations in which an MLP spends its time, with backward passes written for speed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

LAYER_NORM_EPSILON = 1e-5
# For the products that read states or give values, whose factors an accelerator would round.
FULL_PRECISION = "highest"


def _product(left: Array, right: Array) -> Array:
    # A CPU's bfloat16 instructions sum in float32. Asking for a bfloat16 result forgoes them.
    return jnp.matmul(left, right, preferred_element_type=jnp.float32)


def _hidden_transpose(matrix: Array) -> Array:
    # On a CPU, XLA widens a product to float32 if it can see that a factor is a transpose.
    return jax.lax.optimization_barrier(matrix.T.ravel()).reshape(matrix.shape[::-1])


def _transposed(matrix: Array) -> Array:
    # A GPU's products read either layout, and hiding the transpose would cost a kernel.
    return jax.lax.platform_dependent(matrix, cuda=jnp.transpose, default=_hidden_transpose)


@jax.custom_vjp
def bfloat16_matmul(inputs: Array, kernel: Array) -> Array:
    """float32 [rows, in] @ [in, out], with the factors rounded to bfloat16 in both directions."""
    return _matmul_forward(inputs, kernel)[0]


def _matmul_forward(inputs: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    factors = inputs.astype(jnp.bfloat16), kernel.astype(jnp.bfloat16)
    return _product(*factors), factors


def _matmul_backward(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    inputs, kernel = factors
    cotangent = cotangent.astype(jnp.bfloat16)
    return _product(cotangent, _transposed(kernel)), _product(_transposed(inputs), cotangent)


bfloat16_matmul.defvjp(_matmul_forward, _matmul_backward)


def bfloat16_dot_general(inputs: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    """`bfloat16_matmul` in the form that `flax.linen.Dense` calls."""
    outputs = bfloat16_matmul(inputs.reshape(-1, inputs.shape[-1]), kernel)
    return outputs.reshape(*inputs.shape[:-1], kernel.shape[-1])


@jax.custom_vjp
def layer_norm_relu(x: Array) -> Array:
    """Standardises the last axis, with no learned scale or bias, and applies a ReLU."""
    return _norm_forward(x)[0]


def _norm_forward(x: Array) -> tuple[Array, tuple[Array, Array]]:
    mean = x.mean(axis=-1, keepdims=True)
    variance = jnp.maximum(jnp.mean(x * x, axis=-1, keepdims=True) - mean * mean, 0)
    inverse_std = jax.lax.rsqrt(variance + LAYER_NORM_EPSILON)
    normed = (x - mean) * inverse_std
    return jnp.maximum(normed, 0), (normed, inverse_std)


def _norm_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array]:
    normed, inverse_std = saved
    active = jnp.where(normed > 0, cotangent, 0)
    along = jnp.mean(active * normed, axis=-1, keepdims=True)
    return (inverse_std * (active - active.mean(axis=-1, keepdims=True) - normed * along),)


layer_norm_relu.defvjp(_norm_forward, _norm_backward)
