"""What Newton's method keeps in `SLSQPState.own`."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar
from .._globalisation.stabilisation import Stabilisation
from .._linalg.sparse import SparseSymmetric
from .._problem.problem import Point, Problem
from .active_set import Watch
from .barrier import Barrier
from .filter import Filter
from .newton import Correction
from .restoration import SoftRows
from .units import Units

# What a step is: the barrier's on f, the barrier's on the violation, or SQP's.
BARRIER, RESTORING, ACTIVE_SET = range(3)
# The predictor is given up after so many stale steps.
_PATIENCE = 5


class Pace(NamedTuple):
    """The `least` KKT residual so far, the steps that have not lowered it, and whether
    the last step `raised` the weight."""

    least: Scalar
    stale: Count
    raised: Flag

    @classmethod
    def start(cls, like: Scalar) -> "Pace":
        return cls(jnp.full_like(like, jnp.inf), jnp.int32(0), jnp.array(False))

    @property
    def is_adaptive(self) -> Flag:
        return self.stale < _PATIENCE


class NewtonState(eqx.Module):
    """Where the solve stands among its phases.

    - `jump`: whether the next step only moves x, to the first point of its phase.
    - `barrier`, `interior`, `interior_multipliers`: the barrier's last iterate, which
        waits while SQP steps are tried.
    - `finish_at`: the weight below which SQP steps are next tried.
    - `perturbed`: whether restoration has left a saddle of the violation.
    - `inexact`: the barrier steps whose linear systems were not solved.
    - `newton_length`: that of the last step, or infinity if it was not Newton's.
    - `gauss_newton`: whether a fit's next step leaves out its residuals' curvature.
    - `hessian`: that of a quadratic program, and whether it fits its pattern.
    """

    phase: Count
    jump: Flag
    barrier: Barrier
    interior: Float[Array, " n"]
    interior_multipliers: Float[Array, " m"]
    pace: Pace
    filter: Filter
    correction: Correction
    restoration: SoftRows
    stabilisation: Stabilisation
    watch: Watch
    finish_at: Scalar
    perturbed: Flag
    inexact: Count
    newton_length: Scalar
    gauss_newton: Flag
    units: Units
    hessian: tuple[SparseSymmetric, Flag] | None

    @property
    def optimising(self) -> Flag:
        return self.phase != RESTORING

    @property
    def is_reusable(self) -> Flag:
        return self.optimising

    @property
    def may_end(self) -> Flag:
        """Whether the barrier no longer keeps the next point from being a solution."""
        return (self.phase == ACTIVE_SET) | ~jnp.any(self.barrier.present)

    def mismatch(self, problem: Problem, point: Point) -> Float[Array, " m"]:
        """The constraints at `point`, less the barrier's slacks."""
        return self.barrier.mismatch(problem, point.c, self.barrier.gaps)

    def searches_in(self, phase: int) -> Flag:
        return ~self.jump & (self.phase == phase)
