"""Dense damped BFGS, for few variables."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, dot, epsilon, matmul, only_if, select
from .._linalg.matrices import DenseSymmetric
from .base import AbstractBFGS, Secant, lbfgs_should_skip


class DenseState(eqx.Module):
    """B = factor factor'. Updating the factor keeps B positive definite even when its
    curvature falls by many decades, which subtracting from B itself would not."""

    factor: Float[Array, "n n"]
    is_guess: Flag


class DenseBFGS(AbstractBFGS[DenseState]):
    """The BFGS update with Powell's damping, on an n x n matrix.

    **Arguments**, all given by keyword:

    - `scaled`: whether to start from a diagonal that suits the problem's units, and to
        resize the model before each update. If not, this is the textbook method, which
        starts from the identity.
    - `damping_threshold`, `diag_floor`, `diag_ceil`: as in `LBFGSConfig`.
    """

    scaled: bool = eqx.field(static=True, default=True, kw_only=True)

    @property
    def starts_at_identity(self) -> bool:
        return not self.scaled

    def init(self, diagonal: Float[Array, " n"]) -> DenseState:
        return DenseState(jnp.diag(jnp.sqrt(self._clip(diagonal))), jnp.array(True))

    def matrix(self, state: DenseState) -> DenseSymmetric:
        b = matmul(state.factor, state.factor.T)
        # Covers the rounding error of the product.
        return DenseSymmetric(b + jnp.diag(4 * epsilon(b) * jnp.diagonal(b)))

    def update(self, state: DenseState, secant: Secant) -> tuple[DenseState, Flag]:
        s, y = secant.s, secant.y
        # BFGS raises too small a curvature quickly, but lowers too large a one slowly,
        # so the model is first resized: freely if it is a guess, else by at most half.
        ratio = dot(s, y) / dot(s, secant.predicted)
        resize = jnp.where(
            state.is_guess, jnp.maximum(ratio, 1e-4), jnp.clip(ratio, 0.5, 1)
        )
        resize = jnp.where(lbfgs_should_skip(s, y) | (not self.scaled), 1, resize)
        factor = jnp.sqrt(resize) * state.factor
        y = Secant(s, y, resize * secant.predicted).damped(self.damping_threshold)

        v = matmul(s, factor)
        v = v / jnp.sqrt(dot(v, v))
        factor = factor + jnp.outer(y / jnp.sqrt(dot(s, y)) - matmul(factor, v), v)
        skipped = lbfgs_should_skip(s, y) | ~jnp.isfinite(jnp.sum(factor**2))
        return select(skipped, state, DenseState(factor, jnp.array(False))), skipped

    def soften(self, state: DenseState, when: Flag) -> DenseState:
        def diagonal() -> Float[Array, "n n"]:
            return self.init(jnp.sum(state.factor**2, axis=1)).factor

        return DenseState(only_if(when, diagonal, state.factor), state.is_guess)
