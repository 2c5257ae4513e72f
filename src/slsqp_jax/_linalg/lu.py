"""The LU factorisation of a small dense matrix, with partial pivoting."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._common.arrays import SHORT, positive_or

# Up to this order, a batch of systems is quicker without LAPACK's cost for each call.
_TINY = 10

Matrix = Float[Array, "k k"]
Vector = Float[Array, " k"]


class LU(eqx.Module):
    """The factors of S M S, whose rows are taken in the order of `permutation`. The
    diagonal S, `scale`, equilibrates M so that pivoting ignores the units."""

    factors: Float[Array, "k k"]
    permutation: Int[Array, " k"]
    scale: Float[Array, " k"]

    @classmethod
    def of(cls, matrix: Matrix, size: Vector) -> "LU":
        """`size` is that of each pivot, if they are taken on the diagonal."""
        scale = jax.lax.rsqrt(positive_or(size, 1.0))
        factor = _factor_tiny if 0 < size.size <= _TINY else _factor
        factors, permutation = factor(scale[:, None] * matrix * scale[None, :])
        return cls(factors, permutation, scale)

    def solve(self, rhs: Vector) -> Vector:
        solve = _solve_tiny if 0 < rhs.size <= _TINY else _solve
        return self.scale * solve(self.factors, self.permutation, self.scale * rhs)


def _factor(matrix: Matrix) -> tuple[Matrix, Int[Array, " k"]]:
    factors, swaps, permutation = jax.lax.linalg.lu(matrix)
    if not 0 < len(matrix) <= SHORT:
        return factors, permutation
    return factors, jax.lax.platform_dependent(
        cpu=lambda: _permutation_of(swaps), default=lambda: permutation
    )


def _permutation_of(swaps: Int[Array, " k"]) -> Int[Array, " k"]:
    """Each row's source, traced back through the `swaps`. On a CPU, JAX's own loop
    scatters, which is slow to compile and, in a batch, to run."""

    def undo(sources: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        j, other = swap
        return jnp.where(
            sources == j, other, jnp.where(sources == other, j, sources)
        ), None

    places = jnp.asarray(np.arange(swaps.size, dtype=np.int32))
    unroll = swaps.size <= _TINY
    return jax.lax.scan(undo, places, (places, swaps), reverse=True, unroll=unroll)[0]


def _solve(factors: Matrix, permutation: Int[Array, " k"], rhs: Vector) -> Vector:
    column = rhs.at[permutation].get(mode="promise_in_bounds")[:, None]
    triangular = jax.lax.linalg.triangular_solve
    column = triangular(factors, column, left_side=True, lower=True, unit_diagonal=True)
    return triangular(factors, column, left_side=True)[:, 0]


_factor_tiny = jax.custom_batching.custom_vmap(_factor)
_solve_tiny = jax.custom_batching.custom_vmap(_solve)


@_factor_tiny.def_vmap
def _factor_batch(
    size: int, batched: Sequence[bool], matrices: Float[Array, "batch k k"]
) -> tuple[tuple[Float[Array, "batch k k"], Int[Array, "batch k"]], tuple[bool, bool]]:
    """Elimination with the batch as the last axis, along which it vectorises. Each row
    carries its first place in a last column."""
    k, rest = matrices.shape[1], jnp.moveaxis(matrices, 0, -1)
    places = jnp.arange(k, dtype=rest.dtype)[:, None, None]
    rest = jnp.concatenate([rest, jnp.broadcast_to(places, (k, 1, size))], axis=1)
    column, done = jnp.arange(k + 1)[None, :, None], []
    for j in range(k):
        # Carry the row with the largest leading entry past the others.
        pivot, others = rest[0], []
        for row in rest[1:]:
            swap = (jnp.abs(row[j]) > jnp.abs(pivot[j]))[None, :]
            others.append(jnp.where(swap, pivot, row))
            pivot = jnp.where(swap, row, pivot)
        done.append(pivot)
        if others:
            rest = jnp.stack(others)
            ratio = rest[:, j : j + 1] / pivot[None, j : j + 1]
            right = (j < column) & (column < k)
            rest = jnp.where(right, rest - ratio * pivot[None], rest)
            rest = jnp.where(column == j, ratio, rest)
    rows = jnp.moveaxis(jnp.stack(done), -1, 0)
    return (rows[:, :, :k], rows[:, :, k].astype(jnp.int32)), (True, True)


@_solve_tiny.def_vmap
def _solve_batch(
    size: int, batched: Sequence[bool], *arrays: Array
) -> tuple[Float[Array, "batch k"], bool]:
    """Forward and back substitution, with the batch as the last axis."""
    factors, permutation, rhs = (
        jnp.moveaxis(a if mapped else jnp.broadcast_to(a, (size, *a.shape)), 0, -1)
        for a, mapped in zip(arrays, batched, strict=True)
    )
    k = len(rhs)
    x = [sum(jnp.where(p == j, rhs[j], 0) for j in range(k)) for p in permutation]
    for i in range(k):
        x[i] = x[i] - sum(factors[i, j] * x[j] for j in range(i))
    for i in reversed(range(k)):
        known = sum(factors[i, j] * x[j] for j in range(i + 1, k))
        x[i] = (x[i] - known) / factors[i, i]
    return jnp.stack(x, axis=1), True
