"""Projection onto the constraints of a scaled system, by Cholesky or by CRAIG."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import Flag, Scalar, dot, epsilon, norm
from .craig import craig
from .scaled import Operator, ScaledSystem, cholesky_solver

# A step counts as feasible at a relative residual of epsilon to this power. Rounding
# builds up over the CG steps, so only the loss of half the digits marks a failure.
_FEASIBILITY_EXPONENT = 0.5


class ProjectionContext(NamedTuple):
    """A projector, a particular solution and multiplier recovery, from one solve.

    `shortest(r, noise)` returns (C'y, y) with C C'y = r, to the relative `tolerance`.
    It need not resolve r below `noise`.
    """

    scaled: ScaledSystem
    shortest: Callable[[Array, Array], tuple[Array, Array]]
    tolerance: float

    def project(
        self, v: Float[Array, " z"]
    ) -> tuple[Float[Array, " z"], Float[Array, " m"]]:
        """Split v as p + C'y with C p = 0, and return p and the multipliers y."""
        p, y = self._move_onto(v, jnp.zeros_like(self.scaled.delta))
        return p, -y

    def particular_solution(self) -> Float[Array, " z"]:
        """The shortest z that satisfies the constraints."""
        return self._move_onto(jnp.zeros_like(self.scaled.gradient), self.scaled.rhs)[0]

    def precondition(
        self, precondition: Operator | None, projected: Float[Array, " z"]
    ) -> Float[Array, " z"]:
        """P M p for a projected residual p, or p itself where M fails to be positive.

        If M inverts the Hessian, P M P differs from the inverse of the reduced Hessian
        by rank m, so CG ends within m + 1 steps.
        """
        if precondition is None:
            return projected
        improved, _ = self.project(precondition(projected))
        return jnp.where(dot(improved, projected) > 0, improved, projected)

    def is_feasible(self, z: Float[Array, " z"]) -> Flag:
        """Whether the projections that built z have kept it on the constraints."""
        tolerance = max(self.tolerance, epsilon(z) ** _FEASIBILITY_EXPONENT)
        residual = self.scaled.constraints_mv(z) - self.scaled.rhs
        return norm(residual) <= tolerance * (norm(z) + norm(self.scaled.rhs))

    def _move_onto(self, v: Array, target: Array) -> tuple[Array, Array]:
        """The nearest point v + C'y at which C gives `target`, and y."""

        # The normal equations square the condition number of C. A second round, which
        # is iterative refinement, squares the relative error of point and multipliers.
        def one_round(_: object, last: tuple[Array, Array]) -> tuple[Array, Array]:
            point, y = last
            noise = epsilon(v) * (norm(point) + norm(target))
            move, change = self.shortest(
                target - self.scaled.constraints_mv(point), noise
            )
            return point + move, y + change

        start = (v, jnp.zeros_like(target))
        if target.size == 0:
            return start
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), one_round, start)


def cholesky_projection(scaled: ScaledSystem) -> ProjectionContext:
    solve = cholesky_solver(scaled.gram())

    def shortest(residual: Array, _noise: Scalar) -> tuple[Array, Array]:
        y = solve(residual)
        return scaled.constraints_rmv(y), y

    return ProjectionContext(scaled, shortest, 0.0)


def craig_projection(
    scaled: ScaledSystem, tol: float, max_iter: int
) -> ProjectionContext:
    def shortest(residual: Array, noise: Scalar) -> tuple[Array, Array]:
        tolerance = jnp.maximum(tol * norm(residual), noise)
        return craig(
            scaled.constraints_mv, scaled.constraints_rmv, residual, tolerance, max_iter
        )

    return ProjectionContext(scaled, shortest, tol)
