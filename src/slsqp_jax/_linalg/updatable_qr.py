"""A QR factorisation that gains or loses a column in O(m^2) operations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._common.arrays import Count, Flag, dot, epsilon, matmul, norm, positive_or
from .lapack import solve_triangular

# A column is dependent if its remainder is within this many machine epsilons of the
# terms of its fit. That is several times the error of one product with Q, because Q
# loses a little orthogonality with each update.
_DEPENDENCE_ROUNDING = 16


class ColumnQR(eqx.Module):
    """Q R = A[:, order[:size]], for some of the `total` columns of a matrix A.

    `qt` is Q transposed. Beyond `size`, `r` is zero and `order` means nothing.
    """

    qt: Float[Array, "m m"]
    r: Float[Array, "k k"]
    order: Int[Array, " k"]
    size: Count
    total: int = eqx.field(static=True)

    @classmethod
    def empty(cls, m: int, total: int, dtype: Any) -> "ColumnQR":
        k, zero = min(m, total), jnp.zeros((), jnp.int32)
        qt, r = jnp.eye(m, dtype=dtype), jnp.zeros((k, k), dtype)
        return cls(qt, r, jnp.zeros(k, jnp.int32), zero, total)

    def _used(self, length: int) -> Bool[Array, " length"]:
        return jnp.arange(length, dtype=jnp.int32) < self.size

    def _spread(self, values: Array) -> Array:
        """From one entry for each chosen column to one for each column of A."""
        places = jnp.where(self._used(len(self.r)), self.order, self.total)
        return jnp.zeros(self.total, values.dtype).at[places].set(values, mode="drop")

    def _solve(self, rhs: Float[Array, " k"], transposed: bool) -> Float[Array, " k"]:
        used = self._used(len(self.r))
        r = self.r + jnp.diag((~used).astype(rhs.dtype))
        return solve_triangular(r, jnp.where(used, rhs, 0), trans=int(transposed))

    @property
    def chosen(self) -> Bool[Array, " total"]:
        return self._spread(jnp.ones(len(self.r), bool))

    def coefficients(self, v: Float[Array, " m"]) -> Float[Array, " total"]:
        """The least-squares fit of `v` by the chosen columns; zero on the others."""
        return self._spread(self._solve(matmul(self.qt[: len(self.r)], v), False))

    def remainder(self, v: Float[Array, " m"]) -> Float[Array, " m"]:
        """What that fit leaves of `v`, computed without cancellation."""
        return matmul(jnp.where(self._used(v.size), 0, matmul(self.qt, v)), self.qt)

    def shortest(self, products: Float[Array, " total"]) -> Float[Array, " m"]:
        """The shortest vector that has these `products` with the chosen columns."""
        return matmul(self._solve(products[self.order], True), self.qt[: len(self.r)])

    def is_independent(
        self, v: Float[Array, " m"], lengths: Float[Array, " total"]
    ) -> Flag:
        """Whether more is left of `v` than the rounding error of fitting it.
        `lengths` are those of the columns of A."""
        terms = norm(v) + dot(jnp.abs(self.coefficients(v)), lengths)
        return norm(self.remainder(v)) > _DEPENDENCE_ROUNDING * epsilon(v) * terms

    def with_column(self, index: Count, column: Float[Array, " m"]) -> "ColumnQR":
        """One Householder reflection takes in `column`, which must be independent."""
        v, used = matmul(self.qt, column), self._used(column.size)
        tail = jnp.where(used, 0, v)
        pivot = -jnp.copysign(norm(tail), tail[self.size])
        u = tail.at[self.size].add(-pivot)
        qt = self.qt - jnp.outer(2 * u / dot(u, u), matmul(u, self.qt))
        entries = jnp.where(used, v, 0).at[self.size].set(pivot)
        r = self.r.at[:, self.size].set(entries[: len(self.r)])
        order = self.order.at[self.size].set(index)
        return ColumnQR(qt, r, order, self.size + 1, self.total)

    def without_column(self, index: Count) -> "ColumnQR":
        """The later columns close the gap, and Givens rotations restore the
        triangle."""
        k, size = len(self.r), self.size - 1
        slots = jnp.arange(k, dtype=jnp.int32)
        gap = jnp.argmax(self._used(k) & (self.order == index)).astype(jnp.int32)
        source = jnp.minimum(jnp.where(slots < gap, slots, slots + 1), k - 1)
        r = jnp.where((slots < size)[None, :], self.r[:, source], 0)

        def rotate(i: Count, factors: tuple[Array, Array]) -> tuple[Array, Array]:
            a, b = factors[1][i, i], factors[1][i + 1, i]
            cos, sin = jnp.stack([a, b]) / positive_or(jnp.hypot(a, b), 1.0)

            def givens(matrix: Array) -> Array:
                upper, lower = matrix[i], matrix[i + 1]
                matrix = matrix.at[i].set(cos * upper + sin * lower)
                return matrix.at[i + 1].set(cos * lower - sin * upper)

            return givens(factors[0]), givens(factors[1])

        qt, r = jax.lax.fori_loop(gap, size, rotate, (self.qt, r))
        return ColumnQR(qt, jnp.triu(r), self.order[source], size, self.total)
