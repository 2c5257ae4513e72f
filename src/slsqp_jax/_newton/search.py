"""The line search of a barrier step, with second-order corrections."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar, dot, epsilon, max_abs, select
from .._common.config import LineSearchConfig
from .._common.control import only_if, while_loop
from .._driver.optimality import VALUE_ROUNDING
from .._driver.state import SLSQPState
from .._globalisation.merit_function import rounding_of
from .._problem.problem import Problem
from .barrier import BarrierDirection, Stacked
from .filter import Measures
from .newton import Newton
from .state import ACTIVE_SET, RESTORING, NewtonState

# The most second-order corrections, each of which must leave less than this share of
# the violation.
_CORRECTIONS, _CORRECTED = 4, 0.99
# A step of up to this many eps is taken untested. Values cannot judge it, and where f
# is steep it still removes most of the gradient.
_TINY = 32


class FilterTrial(NamedTuple):
    """A point on a line. If it is `remembered`, the line's start joins the filter."""

    x: Float[Array, " n"]
    gaps: Stacked
    mismatch: Float[Array, " m"]
    alpha: Scalar
    violation: Scalar
    accepted: Flag
    remembered: Flag


class FilterSearch(NamedTuple):
    """`slope` is that of the function searched, and `error` the linear solve's."""

    trial: FilterTrial
    direction: BarrierDirection
    start: Measures
    slope: Scalar
    error: Scalar
    corrected: Flag
    evaluations: Count
    solves: Count


class _Attempt(NamedTuple):
    """Whether the next trial is `solving` for a direction that cancels the `target`, or
    shortens the one that was `found`; and the `violation` of the last."""

    solving: Flag
    target: Float[Array, " m"]
    violation: Scalar
    found: FilterSearch


class FilterLine(eqx.Module):
    """The measures of the points around `state.point`."""

    problem: Problem
    state: SLSQPState
    armijo: float = eqx.field(static=True)

    @property
    def own(self) -> NewtonState:
        return self.state.own

    def measures(
        self,
        x: Float[Array, " n"],
        f: Scalar,
        mismatch: Float[Array, " m"],
        gaps: Stacked,
    ) -> Measures:
        own, state = self.own, self.state
        barrier, units = own.barrier, own.units
        rounding = VALUE_ROUNDING * epsilon(x) * state.sizes.terms
        violation = jnp.sum(jnp.maximum(jnp.abs(mismatch) - rounding, 0) / units.rows)
        penalty = own.restoration.penalty(mismatch, units)
        value = jnp.where(own.phase == RESTORING, penalty, f)
        value += barrier.weight * barrier.value(
            self.problem, x, gaps, state.origin.typical
        )
        return Measures(violation, value / units.objective)

    def slope(
        self, direction: BarrierDirection, mismatch: Float[Array, " m"]
    ) -> Scalar:
        own, state = self.own, self.state
        barrier, units = own.barrier, own.units
        multipliers = state.multipliers + direction.multipliers
        penalty = own.restoration.slope(mismatch, multipliers, units)
        objective = dot(state.point.gradient, direction.x)
        slope = jnp.where(own.phase == RESTORING, penalty, objective)
        slope += barrier.weight * barrier.slope(
            self.problem, direction, state.origin.typical
        )
        return slope / units.objective

    def price(
        self, direction: BarrierDirection, mismatch: Float[Array, " m"]
    ) -> Scalar:
        """What that `mismatch` costs in f, beyond the one at the start."""
        own, state = self.own, self.state
        first = own.mismatch(self.problem, state.point)
        multipliers = jnp.abs(state.multipliers + direction.multipliers)
        added = jnp.abs(mismatch) - jnp.abs(first)
        return dot(multipliers, added) / own.units.objective

    def noise(self, start: Measures) -> Scalar:
        state, point = self.state, self.state.point
        terms = dot(jnp.abs(state.multipliers), state.sizes.terms)
        in_f = jnp.sum(jnp.abs(point.gradient * point.x))
        terms += jnp.where(self.own.optimising, in_f, 0)
        return rounding_of(start.value, terms / self.own.units.objective)

    def trial(
        self,
        direction: BarrierDirection,
        alpha: Scalar,
        start: Measures,
        slope: Scalar,
        planned: Scalar,
    ) -> FilterTrial:
        """The point at `alpha`, judged as if it were the `planned` share of a step of
        that `slope`. A step on an active set is judged later, by its KKT residual."""
        problem, own, state = self.problem, self.own, self.state
        restoring, noise = own.phase == RESTORING, self.noise(start)
        if problem.m == 0:
            inside = own.barrier.projected(problem, direction, alpha)
            direction = select(own.phase == ACTIVE_SET, direction, inside)
        x = state.point.x + alpha * direction.x
        exact = own.barrier.x_along(problem, direction, alpha, x)
        x = problem.project(jnp.where(own.phase == ACTIVE_SET, x, exact))
        f, c = problem.values(x)
        gaps = own.barrier.gaps_along(problem, direction, alpha, c)
        best = own.restoration.with_best_slacks(
            problem, gaps, c, own.barrier.weight, own.units
        )
        gaps = jnp.where(restoring, best, gaps)
        mismatch = own.barrier.mismatch(problem, c, gaps)
        found = self.measures(x, f, mismatch, gaps)
        falls = found.value - start.value <= self.armijo * planned * slope + noise
        passes, remembered = own.filter.judge(
            start, found, planned, slope, falls, self.price(direction, mismatch), noise
        )
        still = max_abs(direction.x / state.sizes.x) <= _TINY * epsilon(x)
        passes = jnp.where(restoring, falls, passes) | still
        passes &= jnp.isfinite(f + found.violation + found.value)
        accepted = passes | (own.phase == ACTIVE_SET)
        return FilterTrial(
            x, gaps, mismatch, alpha, found.violation, accepted, remembered
        )


def search(
    problem: Problem,
    state: SLSQPState,
    newton: Newton,
    products: Stacked,
    config: LineSearchConfig,
) -> FilterSearch:
    """Try the longest step that stays inside. If curvature made its violation grow,
    correct it for that. Failing those, shorten the first step until it is accepted.
    The step aims at those `products` of the gaps and their duals."""
    line, own = FilterLine(problem, state, config.armijo_c1), state.own
    point, barrier = state.point, own.barrier
    mismatch = own.mismatch(problem, point)
    start = line.measures(point.x, point.f, mismatch, barrier.gaps)

    # Negative curvature sends many variables to their bounds. Each would cut a step.
    whole = (own.phase == ACTIVE_SET) | (
        (newton.correction.used > 0) & (problem.m == 0)
    )

    def solve(target: Float[Array, " m"]) -> tuple[BarrierDirection, Scalar, Count]:
        step, error, solves = newton.solve(target - mismatch, own.may_end)
        return barrier.direction(problem, step, own.units, products), error, solves

    def attempt(last: _Attempt) -> _Attempt:
        """One loop makes every trial, so that the functions are compiled once."""
        solving, first, is_first = last.solving, last.found, last.found.evaluations == 0
        direction, error, solves = only_if(
            solving, lambda: solve(last.target), (first.direction, first.error, zero)
        )
        # Halving alone would not tame a step of a million times the variables.
        length = first.trial.alpha * max_abs(first.direction.x / state.sizes.x)
        shorter = first.trial.alpha / jnp.maximum(2, jnp.sqrt(length))
        alpha = jnp.where(solving, jnp.where(whole, 1, direction.primal_share), shorter)
        corrects = solving & ~is_first
        slope = jnp.where(is_first, line.slope(direction, mismatch), first.slope)
        planned = jnp.where(corrects, first.trial.alpha, alpha)
        trial = line.trial(direction, alpha, start, slope, planned)
        counts = first.evaluations + 1, first.solves + solves
        found = FilterSearch(trial, direction, start, slope, error, corrects, *counts)
        found = select(~corrects | trial.accepted, found, first)
        found = found._replace(evaluations=counts[0], solves=counts[1])
        violation = trial.violation
        curved = (
            (violation >= start.violation) & (violation > 0) & (violation < jnp.inf)
        )
        hopeful = jnp.where(is_first, curved, violation < _CORRECTED * last.violation)
        hopeful &= solving & (own.phase != RESTORING) & (counts[0] <= _CORRECTIONS)
        target = alpha * last.target + trial.mismatch
        return _Attempt(~trial.accepted & hopeful, target, violation, found)

    def unfinished(last: _Attempt) -> Flag:
        may_shorten = last.found.evaluations < config.max_steps
        return last.solving | (~last.found.trial.accepted & may_shorten)

    no, zero, nothing = jnp.array(False), jnp.int32(0), jnp.zeros_like(point.f)
    idle = jnp.asarray(problem.idle)
    vectors = point.x, point.c, barrier.gaps, barrier.gaps
    blank = FilterSearch(
        FilterTrial(point.x, barrier.gaps, mismatch, nothing, nothing, idle, no),
        BarrierDirection(*vectors, nothing, nothing),
        *(start, nothing, nothing, no, zero, zero),
    )
    first = _Attempt(~idle, mismatch, nothing, blank)
    return while_loop(unfinished, attempt, first).found
