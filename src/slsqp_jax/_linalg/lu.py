"""The LU factorisation of a small dense matrix, with partial pivoting."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._common.arrays import SHORT, positive_or
from . import elimination

# Up to this order, elimination is as quick as LAPACK, and in a batch far quicker.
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
        factor = elimination.factor if 0 < size.size <= _TINY else _factor
        factors, permutation = factor(scale[:, None] * matrix * scale[None, :])
        return cls(factors, permutation, scale)

    def solve(self, rhs: Vector) -> Vector:
        solve = elimination.solve if 0 < rhs.size <= _TINY else _solve
        return self.scale * solve(self.factors, self.permutation, self.scale * rhs)


def _factor(matrix: Matrix) -> tuple[Matrix, Int[Array, " k"]]:
    factors, swaps, permutation = jax.lax.linalg.lu(matrix)
    if not 0 < len(matrix) <= SHORT:
        return factors, permutation
    # A kernel keeps all that it is given, so a branch that named `permutation` would
    # make JAX's loop run on a CPU too.
    usual = functools.partial(
        jax.lax.linalg.lu_pivots_to_permutation, permutation_size=len(matrix)
    )
    return factors, jax.lax.platform_dependent(
        swaps, cpu=_permutation_of, default=usual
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
    return jax.lax.scan(undo, places, (places, swaps), reverse=True)[0]


def _solve(factors: Matrix, permutation: Int[Array, " k"], rhs: Vector) -> Vector:
    column = rhs.at[permutation].get(mode="promise_in_bounds")[:, None]
    triangular = jax.lax.linalg.triangular_solve
    column = triangular(factors, column, left_side=True, lower=True, unit_diagonal=True)
    return triangular(factors, column, left_side=True)[:, 0]
