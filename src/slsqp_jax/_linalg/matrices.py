"""The matrices of a subproblem, behind the few operations that the solver needs."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import matmul
from .gram import gram


class Jacobian(eqx.Module):
    """The constraint Jacobian A: equalities first, and no rows for bounds."""

    matrix: Float[Array, "m n"]

    def mv(self, v: Float[Array, " n"]) -> Float[Array, " m"]:
        """A v."""
        return matmul(self.matrix, v)

    def rmv(self, w: Float[Array, " m"]) -> Float[Array, " n"]:
        """A' w."""
        return matmul(w, self.matrix)

    def abs_mv(self, v: Float[Array, " n"]) -> Float[Array, " m"]:
        """|A| |v|: the size of the terms that A v sums."""
        return jnp.sum(jnp.abs(self.matrix * v[None, :]), axis=1)

    def abs_rmv(self, w: Float[Array, " m"]) -> Float[Array, " n"]:
        """|A|' |w|: the size of the terms that A' w sums."""
        return matmul(jnp.abs(w), jnp.abs(self.matrix))

    def gram(
        self, weights: Float[Array, " n"], above: Float[Array, "k n"] | None = None
    ) -> Float[Array, "z z"]:
        """A diag(weights) A'; or the same of A with more rows `above` it."""
        return gram(weights, *([] if above is None else [above]), self.matrix)

    def gram_diagonal(self, weights: Float[Array, " n"]) -> Float[Array, " m"]:
        """The diagonal of `gram(weights)`."""
        return matmul(self.matrix**2, weights)


class AbstractSymmetric(eqx.Module):
    """A symmetric n x n matrix B, usually a model of the Lagrangian's Hessian."""

    @abc.abstractmethod
    def mv(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        """B v."""

    @abc.abstractmethod
    def scale(self) -> Float[Array, " n"]:
        """A positive vector of about the size of B's diagonal."""


class DenseSymmetric(AbstractSymmetric):
    """A positive definite matrix held entry by entry."""

    matrix: Float[Array, "n n"]

    def mv(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return matmul(self.matrix, v)

    def scale(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.matrix)

    def shifted(self, shift: Float[Array, " n"]) -> "DenseSymmetric":
        """B + diag(shift)."""
        return DenseSymmetric(self.matrix + jnp.diag(shift))

    def dense(self) -> Float[Array, "n n"]:
        return self.matrix


class LowRankSymmetric(AbstractSymmetric):
    """The positive definite matrix D - W' N^-1 W, with D diagonal and N small."""

    diagonal: Float[Array, " n"]
    rows: Float[Array, "k n"]
    middle: Float[Array, "k k"]
    middle_inverse: Float[Array, "k k"]

    def mv(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        weights = matmul(self.middle_inverse, matmul(self.rows, v))
        return self.diagonal * v - matmul(weights, self.rows)

    def scale(self) -> Float[Array, " n"]:
        return self.diagonal

    def shifted(self, shift: Float[Array, " n"]) -> "LowRankSymmetric":
        """B + diag(shift)."""
        return LowRankSymmetric(
            self.diagonal + shift, self.rows, self.middle, self.middle_inverse
        )

    def dense(self) -> Float[Array, "n n"]:
        correction = matmul(self.rows.T, matmul(self.middle_inverse, self.rows))
        return jnp.diag(self.diagonal) - correction


# The forms that can be factorised.
Explicit = DenseSymmetric | LowRankSymmetric


class MatrixFreeSymmetric(AbstractSymmetric):
    """A matrix known only through its product. It may be indefinite."""

    product: Callable[[Float[Array, " n"]], Float[Array, " n"]]
    diagonal_estimate: Float[Array, " n"]

    def mv(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.product(v)

    def scale(self) -> Float[Array, " n"]:
        return self.diagonal_estimate
