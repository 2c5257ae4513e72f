"""What follows a step: more of its phase, or the start of another.

| In | After | Comes |
|---|---|---|
| `BARRIER` | A step that is blocked at an infeasible point | `RESTORING` |
| `BARRIER` | One that is cut short there, even at the largest weight | `RESTORING` |
| `BARRIER` | Multipliers that swamp f | `RESTORING`, to its end |
| `BARRIER` | A fall of the weight below `finish_at` | A jump, `ACTIVE_SET` |
| `ACTIVE_SET` | Steps that fail, or make no progress | A jump back inside, `BARRIER` |
| `RESTORING` | Enough of a fall in the violation | `BARRIER` |
| `RESTORING` | A first saddle of the violation | A jump beside it, `BARRIER` |
| `BARRIER` | A first saddle in variables that never moved | A jump beside it |
| Any | The driver's call for a second descent | A jump to where that starts |

The phase is not known while tracing, so the rows are computed, and one is selected.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._common.arrays import Flag, Scalar, epsilon, max_abs, probe_vector, select
from .._common.control import only_if
from .._driver.descent import unmoved
from .._driver.optimality import KKTTest, Optimality
from .._driver.state import Candidate, SLSQPState, with_own
from .._kkt.system import PrimalDual
from .._problem.problem import Problem
from .._qp.working_set import at_limits
from . import active_set, entry, restoration, schedule
from .barrier import FIRST_WEIGHT
from .filter import Measures
from .newton import Correction
from .state import ACTIVE_SET, BARRIER, RESTORING, NewtonState
from .step import NewtonStep
from .units import Units

# SQP steps are given up after so many with no progress. Beside the barrier's iterate,
# one of this relative length shows at once that the working set is wrong.
_IDLE_SQP_STEPS, _ASTRAY = 2, 0.3
# Restoration takes over from a step this short, or one that would leave this share of
# the violation even if the constraints were linear.
_LEAST_ALPHA, _UNMET = 1e-4, 0.5
# A correction makes the multipliers grow, and they the next correction. Beyond this,
# restoration starts them afresh.
_LARGEST_CORRECTION = 1e6
# The relative length of the move that leaves a saddle.
_PERTURBATION = 3e-3
# If a violation that it causes costs more than this, the barrier must start afresh.
_FAR = 100
# The rounding error of the squared violation, in eps.
_PENALTY_ROUNDING = 100


class Outcome(NamedTuple):
    """A `step` from the `old` state, and what the `test` found where it led."""

    old: SLSQPState
    step: NewtonStep
    moved: Flag
    optimality: Optimality
    test: KKTTest

    def searched_in(self, phase: int) -> Flag:
        return self.old.own.searches_in(phase)


def before_step(
    problem: Problem, state: SLSQPState
) -> tuple[SLSQPState, Float[Array, " n"]]:
    """`state`, made ready for any second descent, and where a jump would lead."""
    x, confirmation = state.point.x, state.confirmation
    held = at_limits(state.working_set.primal, problem.lower, problem.upper, x)

    def leave() -> tuple:
        target = confirmation.perturbed(problem, state)
        side, rows = state.working_set
        working_set = PrimalDual(jnp.where(target == x, side, 0), rows)
        new = entry.displaced(problem, state, target - x)
        watch = active_set.Watch.begin(state.point.f)
        new = with_own(new, jump=jnp.array(True), watch=watch)
        return new.own, new.multipliers, working_set, target

    staying = state.own, state.multipliers, state.working_set, held
    own, multipliers, working_set, held = only_if(
        confirmation.is_leaving, leave, staying
    )
    return dataclasses.replace(
        state, own=own, multipliers=multipliers, working_set=working_set
    ), jnp.where(own.phase == ACTIVE_SET, held, own.interior)


def next_phase(
    problem: Problem, state: SLSQPState, outcome: Outcome, concave: Flag | bool
) -> tuple[SLSQPState, Flag]:
    """`state` as the next step needs it, and whether the violation is locally least."""
    if problem.m_eq > 1:
        state = _stabilised(problem, state, outcome)
    own: NewtonState = state.own
    new = select(own.phase == ACTIVE_SET, _after_sqp(problem, state, outcome), state)
    inside = _after_barrier(problem, state, outcome)
    new = select(outcome.searched_in(BARRIER), inside, new)
    # Restoration is rare, and its tests take the logarithm of every gap.
    restoring, no = outcome.searched_in(RESTORING), jnp.array(False)
    restored, least = only_if(
        restoring, lambda: _restoration_ends(problem, state, outcome), (no, no)
    )
    new = select(restoring, _after_restoration(problem, state, outcome, restored), new)

    # A correction slows the steps towards a saddle, so their end is not waited for.
    suspects = _saddle_variables(problem, state, outcome, least)
    saddle = jnp.any(suspects) & concave & ~own.perturbed
    move = jnp.where(suspects, _PERTURBATION * state.sizes.x, 0)
    beside = entry.displaced(problem, state, move * probe_vector(move))
    beside = with_own(beside, jump=jnp.array(True), perturbed=jnp.array(True))
    return select(saddle, beside, new), least & ~saddle


def _saddle_variables(
    problem: Problem, state: SLSQPState, outcome: Outcome, least_violated: Flag
) -> Bool[Array, " n"]:
    """Those that may have negative curvature and no slope to lead them down: any at the
    end of restoration, and at a feasible point those that never left their start."""
    own, optimality = state.own, outcome.optimality
    late = own.barrier.weight <= epsilon(state.error) * own.units.objective
    ending = least_violated | (outcome.searched_in(RESTORING) & late)
    descending = outcome.searched_in(BARRIER) & ~state.confirmation.is_on
    stuck = unmoved(problem, state, Candidate.of(state.point, optimality))
    return ending | (descending & optimality.feasible & stuck)


def _stabilised(problem: Problem, state: SLSQPState, outcome: Outcome) -> SLSQPState:
    """Stabilised steps start from multipliers of zero, as huge ones that cancel put
    false curvature in the Hessian. A cut by the boundary is no sign of those, and the
    independent rows of a fine mesh can have multipliers of up to rows^2."""
    found, counted = outcome.step.search, problem.is_equality & state.own.optimising
    stabilisation = state.own.stabilisation.after_step(
        jnp.where(counted, state.multipliers, 0),
        state.sizes,
        found.trial.alpha / found.direction.primal_share,
        found.corrected,
        outcome.optimality.acceptable,
        ordinary=float(problem.m_eq) ** 2,
    )
    afresh = counted & stabilisation.has_just_begun
    multipliers = jnp.where(afresh, 0, state.multipliers)
    state = dataclasses.replace(state, multipliers=multipliers)
    return with_own(state, stabilisation=stabilisation)


def _after_barrier(problem: Problem, state: SLSQPState, outcome: Outcome) -> SLSQPState:
    own: NewtonState = state.own
    barrier, found, moved = own.barrier, outcome.step.search, outcome.moved
    length = outcome.step.length(outcome.old)
    short = length <= outcome.test.short_step(barrier.weight)
    # Where there is no interior, as when an equality pins a variable to its bound, the
    # boundary cuts every step. Their shortness is then the only sign.
    converged = jnp.where(moved, short, outcome.optimality.feasible)
    violated, predicted = _is_violated(problem, state, outcome), outcome.step.predicted
    weight, pace, finish = schedule.next_weight(
        problem, state, outcome.step, length, converged, violated
    )
    units = _renewed_units(problem, state, outcome)
    fall = units.objective / own.units.objective
    lowered = jnp.minimum(weight, FIRST_WEIGHT * units.objective)
    weight = jnp.where(fall < 1, lowered, fall * weight)

    # A new weight or unit changes the function that the filter remembers.
    kept = own.filter.adding(found.start, found.trial.remembered)
    kept = kept.emptied((weight != barrier.weight) | predicted | (fall != 1) | ~moved)
    new = with_own(
        state,
        pace=pace,
        correction=select(fall > 1, Correction.none(weight), own.correction),
        filter=kept,
        barrier=dataclasses.replace(barrier, weight=weight),
        units=units,
        finish_at=fall * own.finish_at,
    )
    new = select(moved & finish & (fall == 1), entry.begin_sqp(problem, new), new)
    lost = _has_lost_objective(problem, state)
    creeps = pace.raised & (barrier.weight >= schedule.weight_limits(own.units)[1])
    # A step in far too small a unit of f says nothing of the constraints.
    blocked = (_is_blocked(problem, outcome) | lost | creeps) & violated & (fall <= 1)
    return select(
        blocked, entry.begin_restoration(problem, state, found.start, lost), new
    )


def _renewed_units(problem: Problem, state: SLSQPState, outcome: Outcome) -> Units:
    at = problem, state.point, state.sizes
    return state.own.units.renewed(*at, outcome.step.curvature, state.multipliers)


def _is_blocked(problem: Problem, outcome: Outcome) -> Flag:
    """Whether the step was negligible, had no way to meet its linearised equalities,
    or came from multipliers that have run away."""
    old, found = outcome.old, outcome.step.search
    units, direction = old.own.units, found.direction

    def violation(c: Float[Array, " m"]) -> Scalar:
        return max_abs(jnp.where(problem.is_equality, c / units.rows, 0))

    before = violation(old.point.c)
    left = violation(old.point.c + old.point.jacobian.mv(direction.x))
    grown = active_set.is_inconsistent(old.multipliers, direction.multipliers, units)
    unmet = (left > _UNMET * before) & (grown | ~outcome.step.is_accurate())
    taken = found.trial.alpha * jnp.maximum(outcome.step.length(old), 1)
    negligible = ~outcome.moved | (
        jnp.minimum(taken, direction.primal_share) < _LEAST_ALPHA
    )
    return negligible | unmet | (outcome.step.correction.used > _LARGEST_CORRECTION)


def _has_lost_objective(problem: Problem, state: SLSQPState) -> Flag:
    """Whether f is below the rounding error of what the violations cost. Multipliers
    grow so without limit if the constraints cannot be met."""
    cost = max_abs(state.multipliers * problem.violation(state.point.c))
    return epsilon(cost) * cost > state.own.units.objective


def _after_sqp(problem: Problem, state: SLSQPState, outcome: Outcome) -> SLSQPState:
    old, violation = outcome.old, problem.violation(state.point.c)
    price = max_abs(state.multipliers * violation) / state.own.units.objective
    far = old.confirmation.is_leaving & (price > _FAR)
    state = select(far, entry.with_cold_barrier(problem, state, state.point.x), state)
    own = state.own
    residual = active_set.residual(
        outcome.optimality.residual, violation, state.sizes, own.units
    )
    watch = own.watch.after(residual, old.working_set, state.working_set)
    watch = select(outcome.searched_in(ACTIVE_SET), watch, own.watch)
    give_up = ~outcome.moved | (watch.idle >= _IDLE_SQP_STEPS) & (
        state.progress.runs.level == 0
    )
    near = own.barrier.weight < _PERTURBATION * own.units.objective
    # In too large a unit, the static shift would hide negative curvature.
    outdated = _renewed_units(problem, state, outcome).objective < own.units.objective
    astray = outdated | (outcome.step.length(old) > _ASTRAY)
    give_up |= near & astray & outcome.searched_in(ACTIVE_SET)
    give_up |= active_set.is_inconsistent(old.multipliers, state.multipliers, own.units)
    going_on = with_own(entry.with_held_multipliers(problem, state), watch=watch)
    return select(give_up, entry.back_to_interior(state), going_on)


def _is_violated(problem: Problem, state: SLSQPState, outcome: Outcome) -> Flag:
    scaled = state.own.mismatch(problem, state.point) / state.own.units.rows
    return max_abs(scaled) > outcome.test.tolerances(scaled)[1]


def _restoration_ends(
    problem: Problem, state: SLSQPState, outcome: Outcome
) -> tuple[Flag, Flag]:
    """Whether it has succeeded, and whether it has failed for good."""
    restored = _is_restored(problem, state, outcome)
    return restored, _is_least_violated(problem, state, outcome) & ~restored


def _is_restored(problem: Problem, state: SLSQPState, outcome: Outcome) -> Flag:
    own, point = state.own, state.point
    soft, barrier, units = own.restoration, own.barrier, own.units
    value = barrier.value(problem, point.x, barrier.gaps, state.origin.typical)
    here = Measures(
        jnp.sum(jnp.abs(own.mismatch(problem, point)) / units.rows),
        (point.f + soft.weight * value) / units.objective,
    )
    admitted = own.filter.admits(here, jnp.zeros_like(value))
    enough = (here.violation <= soft.target) & admitted
    return enough | ~_is_violated(problem, state, outcome)


def _after_restoration(
    problem: Problem, state: SLSQPState, outcome: Outcome, restored: Flag
) -> SLSQPState:
    own: NewtonState = state.own
    barrier, found = own.barrier, outcome.step.search
    alpha = jnp.where(outcome.moved, found.trial.alpha, 0)
    weight = restoration.next_weight(barrier.weight, found.slope, alpha, own.units)
    going_on = with_own(state, barrier=dataclasses.replace(barrier, weight=weight))
    back = entry.end_restoration(problem, state, ~_is_violated(problem, state, outcome))
    return select(restored, back, going_on)


def _is_least_violated(problem: Problem, state: SLSQPState, outcome: Outcome) -> Flag:
    """Whether restoration, with its barrier all but gone, can gain no more."""
    own, rtol = state.own, outcome.test.tolerances(state.point.x)[0]
    weight, unit = own.barrier.weight, own.units.objective
    penalty = own.restoration.penalty(own.mismatch(problem, state.point), own.units)
    least = jnp.maximum(rtol**2, _PENALTY_ROUNDING * epsilon(weight)) * penalty
    # A damped step promises little wherever it starts.
    promise = -outcome.step.search.slope * unit
    ended = promise <= jnp.where(outcome.moved, least, rtol * penalty)
    ended &= outcome.step.correction.first == 0
    return ended & (weight <= jnp.minimum(least, rtol**2 * unit))
