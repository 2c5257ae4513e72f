"""Small dense linear systems, solved with partial pivoting."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import positive_or

# Up to this order, a batch of systems is quicker without LAPACK's cost for each call.
_TINY = 10


def solve_scaled(
    matrix: Float[Array, "k k"], size: Float[Array, " k"], rhs: Float[Array, " k"]
) -> Float[Array, " k"]:
    """matrix^-1 rhs, equilibrated by `size` so that pivoting ignores the units."""
    scale = jax.lax.rsqrt(positive_or(size, 1.0))
    system = jnp.column_stack([matrix * scale[None, :], rhs]) * scale[:, None]
    return scale * (_solve_tiny if 0 < len(rhs) <= _TINY else _solve)(system)


def _solve(system: Float[Array, "k columns"]) -> Float[Array, " k"]:
    """As a last column, the rhs is permuted and eliminated by the factorisation."""
    lu = jax.lax.linalg.lu(system)[0]
    return jax.lax.linalg.triangular_solve(lu[:, :-1], lu[:, -1:], left_side=True)[:, 0]


_solve_tiny = jax.custom_batching.custom_vmap(_solve)


@_solve_tiny.def_vmap
def _solve_batch(
    size: int, batched: Sequence[bool], systems: Float[Array, "batch k columns"]
) -> tuple[Float[Array, "batch k"], bool]:
    """Elimination with the batch as the last axis, along which it vectorises."""
    k, rest = systems.shape[1], jnp.moveaxis(systems, 0, -1)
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
