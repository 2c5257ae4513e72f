"""Small dense linear systems, solved with partial pivoting."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Float

from .._arrays import positive_or
from .._knobs import K

# Up to this order, a batch of systems is quicker without LAPACK's cost for each call.
_TINY = K("tiny_lu", 10)


def lu_solver(matrix: Float[Array, "k k"], size: Float[Array, " k"]) -> Callable:
    """The inverse of `matrix`, as a function. The matrix is first equilibrated by
    `size`, so that pivoting ignores the units."""
    scale = jax.lax.rsqrt(positive_or(size, 1.0))
    matrix = scale[:, None] * matrix * scale[None, :]
    if len(matrix) <= K("tiny_lu", 10):
        return lambda rhs: scale * _solve_tiny(matrix, scale * rhs)
    factors = jsl.lu_factor(matrix)
    return lambda rhs: scale * jsl.lu_solve(factors, scale * rhs)


@jax.custom_batching.custom_vmap
def _solve_tiny(matrix: Array, rhs: Array) -> Array:
    return jsl.lu_solve(jsl.lu_factor(matrix), rhs)


@_solve_tiny.def_vmap
def _solve_batch(
    size: int, batched: list[bool], matrix: Array, rhs: Array
) -> tuple[Array, bool]:
    """Gaussian elimination with the batch as the last axis, along which it vectorises."""
    k = rhs.shape[-1]
    parts = jnp.broadcast_to(matrix, (size, k, k)), jnp.broadcast_to(rhs, (size, k))
    rest = jnp.moveaxis(jnp.concatenate([parts[0], parts[1][..., None]], -1), 0, -1)
    upper = []
    for _ in range(k):
        # Carry the row with the largest leading entry past the others.
        pivot, others = rest[0], []
        for row in rest[1:]:
            swap = (jnp.abs(row[0]) > jnp.abs(pivot[0]))[None, :]
            others.append(jnp.where(swap, pivot, row))
            pivot = jnp.where(swap, row, pivot)
        upper.append(pivot[1:] / pivot[:1])
        if others:
            rest = jnp.stack(others)
            rest = rest[:, 1:] - rest[:, :1] * upper[-1][None]
    x = []
    for row in reversed(upper):
        x.insert(0, row[-1] - sum(a * b for a, b in zip(row[:-1], x, strict=True)))
    return jnp.stack(x, axis=1), True
