"""The barrier's weight: when it falls, and when it must rise.

While the KKT residual keeps falling, the `predictor` sets the weight at each step.
Otherwise the weight waits for its own problem to be solved, which converges from any
start (Nocedal, Waechter and Waltz, 2009).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, Scalar, count, dot, epsilon, max_abs
from .._driver.state import SLSQPState
from .._problem.problem import Problem
from .state import Pace
from .step import NewtonStep
from .units import Units

# As in Waechter and Biegler (2006), it falls to the lesser of a share and a power of
# itself, once its own problem is solved to within a multiple of it.
_WEIGHT_SHARE, _WEIGHT_POWER, _SOLVED = 0.2, 1.5, 10
# The least weight, as a power of eps. It is below eps, as costs differ widely in size.
_LEAST_POWER = 1.5
# Residuals count in full until the mean multiplier is larger than this.
_LARGE_MULTIPLIER = 100
# On a fine mesh residuals are small long before that, so the boundary must also have
# left this share of Newton's step.
_LONG = 0.5
# Above this weight, such a step that raises f is heading for the centre of the feasible
# set, which may be far from any solution. The weight then falls at once.
_HEAVY = 0.1
# Where the boundary leaves less than this share, the weight rises by a factor between
# these two.
_SHORT, _LEAST_RISE, _RISE = 0.3, 2, 10
# It rises until the duality gap is what feasibility will cost in f, or, after a step
# that was cut to the first share, the second share of what it would have gained.
_CREEP, _GAIN_SHARE = 0.02, 0.2
# That cost has no limit if the problem is infeasible, so the weight has one. Steps that
# are still cut short there need restoration.
_LARGEST = 100
# A step is stale if it leaves the first share of the least residual. When the predictor
# is given up, the weight starts from the second share of the mean product.
_PROGRESS, _RESUMED = 0.9, 0.8
# The predictor's steps show the working set once they are this short.
_NEAR = 3e-3


def weight_limits(units: Units) -> tuple[Scalar, Scalar]:
    unit = units.objective
    return epsilon(unit) ** _LEAST_POWER * unit, _LARGEST * unit


def next_weight(
    problem: Problem,
    state: SLSQPState,
    step: NewtonStep,
    length: Scalar,
    converged: Flag,
    violated: Flag,
) -> tuple[Scalar, Pace, Flag]:
    """After a `step` of that relative `length`. Newton's method may have `converged` on
    the barrier problem as far as rounding allows, which counts as solving it. The flag
    is whether SQP steps should now be tried."""
    own, last = state.own, state.own.pace
    direction, predicted = step.search.direction, step.predicted
    barrier, unit = own.barrier, own.units.objective
    mismatch = own.mismatch(problem, state.point)
    error = _error(problem, state, mismatch)
    slope = dot(state.point.gradient, direction.x)
    # The boundary also cuts a step that is far too long, as a corrected one or one that
    # is longer than the variables tends to be. No weight would mend that.
    growing = violated & (own.correction.used == 0) & (length < 1)
    gain = jnp.where(direction.primal_share < _CREEP, -_GAIN_SHARE * slope, 0)
    needed = _needed(state, mismatch, gain, growing)
    better = error < _PROGRESS * last.least
    pace = Pace(
        jnp.where(better, error, last.least),
        jnp.where(better, 0, last.stale + 1),
        (direction.primal_share < _SHORT) & (needed > 0),
    )

    long = jnp.minimum(direction.primal_share, direction.dual_share) >= _LONG
    climbs = (slope > 0) & (direction.primal_share >= _LONG)
    converged |= climbs & (barrier.weight > _HEAVY * unit)
    lower = _lowered(barrier.weight / unit, jnp.where(long, error, jnp.inf), converged)
    weight = jnp.where(lower < barrier.weight / unit, lower * unit, barrier.weight)
    kept = jnp.where(
        pace.is_adaptive, barrier.weight, _RESUMED * barrier.mean_product()
    )
    weight = jnp.where(predicted, kept, weight)
    weight = jnp.where(pace.raised, jnp.maximum(weight, needed), weight)
    near = (length <= _NEAR) & (error * unit <= _SOLVED * own.finish_at)
    solved = jnp.where(predicted, near, weight < barrier.weight)
    # A smaller weight would only make a system that cannot be solved worse.
    unsolvable = ~step.is_accurate() & (barrier.weight <= own.finish_at)
    return weight, pace, unsolvable | (solved & (weight <= own.finish_at))


def _lowered(weight: Scalar, error: Scalar, converged: Flag) -> Scalar:
    """At most twice. All is in `Units`."""
    for solved in (converged, False):
        lower = jnp.minimum(_WEIGHT_SHARE * weight, weight**_WEIGHT_POWER)
        lower = jnp.maximum(lower, epsilon(weight) ** _LEAST_POWER)
        weight = jnp.where(solved | (error <= _SOLVED * weight), lower, weight)
    return weight


def _needed(
    state: SLSQPState, mismatch: Float[Array, " m"], gain: Scalar, growing: Flag
) -> Scalar:
    """The weight after a short step, or zero if no rise is needed. With a smaller one,
    an iterate that has far to go creeps along the boundary. Multipliers that are still
    `growing` hide how far that is."""
    barrier = state.own.barrier
    cost = jnp.maximum(dot(jnp.abs(state.multipliers), jnp.abs(mismatch)), gain)
    terms = jnp.maximum(count(barrier.present), 1).astype(cost.dtype)
    higher = jnp.minimum(_RISE * barrier.weight, cost / terms)
    least, largest = _LEAST_RISE * barrier.weight, weight_limits(state.own.units)[1]
    rises = growing | (jnp.minimum(higher, largest) > least)
    return jnp.where(rises, jnp.minimum(jnp.maximum(higher, least), largest), 0)


def _error(problem: Problem, state: SLSQPState, mismatch: Float[Array, " m"]) -> Scalar:
    """The largest KKT residual, in `Units`."""
    barrier, units, x = state.own.barrier, state.own.units, state.sizes.x
    lower, upper, _ = barrier.split(barrier.duals, problem)
    gradient = state.point.lagrangian_gradient(state.multipliers) - lower + upper
    gradient = jnp.where(problem.lower < problem.upper, gradient * x, 0)
    total = dot(jnp.abs(state.multipliers), units.rows) + dot(lower + upper, x)
    unit = jnp.maximum(
        units.objective, total / (_LARGE_MULTIPLIER * (problem.m + x.size))
    )
    dual = jnp.maximum(max_abs(gradient), max_abs(barrier.gaps * barrier.duals))
    return jnp.maximum(dual / unit, max_abs(mismatch / units.rows))
