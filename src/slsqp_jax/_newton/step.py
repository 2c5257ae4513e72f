"""A step, and the move that it makes in each phase."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar, count, epsilon, max_abs, select
from .._driver.state import SLSQPState
from .._hessian.gauss_newton import SLOW_FALL
from .._kkt.system import PrimalDual
from .._problem.problem import Point, Problem
from . import active_set
from .newton import TIGHT_POWER, Correction
from .search import FilterSearch
from .state import ACTIVE_SET, BARRIER, NewtonState

# A step tells the distance to a solution if its system was solved to this residual.
_ACCURATE = 1e-2
# Near a solution, each of Newton's steps is at most this share of the last.
_CONTRACTION = 0.25


class NewtonStep(NamedTuple):
    """A Newton step, which the correction has `shortened` by some factor. `curvature`
    is |H| times the sizes of the variables, and `terms` is |H| |x|. The barrier had
    that `weight`, which may have been `predicted`."""

    search: FilterSearch
    correction: Correction
    factorisations: Count
    convex: Flag
    concavity: Scalar
    shortened: Scalar
    curvature: Float[Array, " n"]
    terms: Float[Array, " n"]
    wrong_sparsity: Flag
    weight: Scalar
    predicted: Flag

    def is_accurate(self) -> Flag:
        return self.search.error <= _ACCURATE

    def length(self, start: SLSQPState) -> Scalar:
        return max_abs(self.search.direction.x / start.sizes.x)

    def is_newton(self, start: SLSQPState) -> Flag:
        """Whether it is Newton's step on f, damped no more than its inertia needs."""
        own = start.own
        undamped = self.is_accurate() & (self.correction.first == 0)
        return undamped & own.optimising & ~own.jump & ~own.stabilisation.is_on

    def distance(self, start: SLSQPState) -> Scalar:
        """How far `start` was from a solution, or infinity if the step cannot tell.

        What a linear solve or a correction leaves of the residual may be the slope
        along a valley. The next step would show that, so then two must be short, the
        second far more so. Or it is below the root of eps: the static shift is about
        that, so any slope that it hides is then below rounding. A Hessian from
        differences leaves such a residual too.
        """
        length, error = self.shortened * self.length(start), self.search.error
        last = start.own.newton_length
        settled = length <= jnp.maximum(_CONTRACTION * last, epsilon(last) ** 0.5)
        longer = jnp.where(settled, jnp.maximum(last, length), jnp.inf)
        exact = (error <= epsilon(error) ** TIGHT_POWER) & (self.correction.used == 0)
        exact &= not start.plan.route.differenced
        length = jnp.where(exact, length, longer)
        return jnp.where(self.is_newton(start), length, jnp.inf)


class Transition(NamedTuple):
    """A `step` from the `old` state, and whether x has `moved` to its end."""

    old: SLSQPState
    step: NewtonStep
    moved: Flag


def _suits_gauss_newton(problem: Problem, taken: Transition, point: Point) -> Flag:
    """While the residuals fall fast, or their curvature would need a correction."""
    own, before = taken.old.own, taken.old.point.f
    if not problem.plan.residuals:
        return own.gauss_newton
    falling = jnp.abs(point.f - before) > SLOW_FALL * before
    return falling | (~own.gauss_newton & (taken.step.correction.used > 0))


def advance(problem: Problem, taken: Transition, point: Point) -> SLSQPState:
    """Move to `point`, with the multipliers and the barrier that go with it."""
    state, step, moved = taken
    own: NewtonState = state.own
    trial, direction = step.search.trial, step.search.direction
    stepped, sizes = moved & ~own.jump, state.origin.sizes_at(point)
    inside = stepped & (own.phase != ACTIVE_SET)
    weight = jnp.where(step.predicted, step.weight, own.barrier.weight)
    barrier = dataclasses.replace(own.barrier, weight=weight)
    barrier = select(inside, barrier.moved(trial.gaps, direction), barrier)
    # With no multipliers yet, the Hessian lacks the constraints' curvature and the step
    # may be far too long. Its multipliers are still a fair estimate.
    first = max_abs(state.multipliers[: problem.m_eq]) == 0
    share = jnp.where(first, direction.primal_share, trial.alpha)
    share = jnp.where(own.phase == ACTIVE_SET, 1, share)
    multipliers = state.multipliers + jnp.where(
        stepped, share * direction.multipliers, 0
    )
    multipliers = jnp.where(
        inside, barrier.multipliers(problem, multipliers), multipliers
    )
    reached = PrimalDual(state.point.x + direction.x, multipliers)
    working_set = select(
        own.phase == ACTIVE_SET,
        active_set.exchanged(problem, point, reached, sizes, state.working_set),
        active_set.identified(problem, barrier, sizes, own.units),
    )
    kept = jnp.where(moved, trial.alpha / direction.primal_share, 0)
    correction = step.correction.after(kept, step.factorisations, trial.alpha)
    own = dataclasses.replace(
        own,
        jump=jnp.array(False),
        newton_length=jnp.where(
            moved & step.is_newton(state), step.shortened * step.length(state), jnp.inf
        ),
        correction=select(own.jump, own.correction, correction),
        inexact=own.inexact + count(own.searches_in(BARRIER) & ~step.is_accurate()),
        gauss_newton=_suits_gauss_newton(problem, taken, point),
        barrier=barrier,
        interior=jnp.where(inside, point.x, own.interior),
        interior_multipliers=jnp.where(inside, multipliers, own.interior_multipliers),
    )
    return dataclasses.replace(
        state,
        point=point,
        sizes=sizes,
        multipliers=multipliers,
        working_set=select(stepped, working_set, state.working_set),
        own=own,
    )
