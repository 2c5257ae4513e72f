"""The matrices of a subproblem, behind the few operations that the solver needs."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import matmul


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
        return jnp.sum(jnp.abs(self.matrix * w[:, None]), axis=0)

    def gram(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        """A diag(weights) A'."""
        return matmul(self.matrix * weights[None, :], self.matrix.T)

    def gram_diagonal(self, weights: Float[Array, " n"]) -> Float[Array, " m"]:
        """The diagonal of `gram(weights)`."""
        return jnp.sum(self.matrix**2 * weights[None, :], axis=1)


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


class LowRankSymmetric(AbstractSymmetric):
    """The positive definite matrix diag(diagonal) + rows' diag(signs) rows."""

    diagonal: Float[Array, " n"]
    rows: Float[Array, "k n"]
    signs: Float[Array, " k"]

    def mv(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.diagonal * v + matmul(self.signs * matmul(self.rows, v), self.rows)

    def scale(self) -> Float[Array, " n"]:
        return self.diagonal


class MatrixFreeSymmetric(AbstractSymmetric):
    """A matrix known only through its product. It may be indefinite."""

    product: Callable[[Float[Array, " n"]], Float[Array, " n"]]
    diagonal_estimate: Float[Array, " n"]

    def mv(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.product(v)

    def scale(self) -> Float[Array, " n"]:
        return self.diagonal_estimate
