"""What the subproblem proposes: a direction, and new multipliers."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import Flag, Scalar
from ._inner.direct import DirectSolver
from ._merit.line_search import Direction
from ._problem import Point
from ._qp.active_set import QPSolution
from ._qp.prediction import PredictionRecord
from ._qp.subproblem import Pair, Subproblem


class Proposal(eqx.Module):
    """A direction, with the subproblem it came from."""

    qp: Subproblem
    solution: QPSolution
    direction: Direction
    prediction: PredictionRecord

    @property
    def is_elastic(self) -> Flag:
        """Whether the linearised constraints were inconsistent."""
        return jnp.any(~self.solution.free.rows & (self.solution.multipliers != 0))

    def blend(
        self, old: Float[Array, " m"], new: Float[Array, " m"], alpha: Scalar
    ) -> Float[Array, " m"]:
        """The multipliers after a step of length `alpha`. Those of an inconsistent
        subproblem are only its penalties, and would spoil the curvature pair."""
        share = jnp.where(self.is_elastic, 0, jnp.minimum(alpha, 1))
        return (1 - share) * old + share * new

    def refitted_multipliers(self, point: Point) -> Float[Array, " m"]:
        """The multipliers that leave only the projected gradient at a later `point`."""
        qp, multipliers = self.qp, self.solution.multipliers
        gradient = point.gradient - point.jacobian.rmv(multipliers)
        system = qp.system(self.solution.free, Pair(gradient, 0 * multipliers))
        system = dataclasses.replace(system, jacobian=point.jacobian)
        fit = DirectSolver().solve(system)
        refitted = jnp.clip(multipliers + fit.multipliers, qp.lower.rows, qp.upper.rows)
        return jnp.where(fit.converged, refitted, multipliers)
