"""The state with which each phase begins. `phases` decides when one does."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, Scalar, epsilon, select
from .._driver.state import SLSQPState, with_own
from .._problem.problem import Problem
from .._qp.working_set import free_in
from . import active_set
from .barrier import FIRST_WEIGHT, Barrier, pushed_inside
from .filter import Measures
from .newton import Correction
from .restoration import SoftRows
from .state import ACTIVE_SET, BARRIER, RESTORING, NewtonState, Pace
from .units import Units

# SQP steps are first tried below this weight, or so many eps, and again after each such
# fall in it.
_FINISH_WEIGHT, _FINISH_ROUNDING, _RETRY = 1e-8, 10, 1e-4


def first_finish(barrier: Barrier, units: Units) -> Scalar:
    """With nothing to hold, the barrier's steps are those of SQP already."""
    weight = max(_FINISH_WEIGHT, _FINISH_ROUNDING * epsilon(barrier.weight))
    return jnp.where(jnp.any(barrier.present), weight * units.objective, 0)


def with_cold_barrier(
    problem: Problem, state: SLSQPState, x: Float[Array, " n"]
) -> SLSQPState:
    """With the barrier at a cold start beside `x`, in case SQP steps from there fail.
    One with the tiny gaps of a solution would creep along the boundary."""
    interior, units = pushed_inside(problem, x), state.own.units
    barrier = Barrier.start(problem, interior, state.point.c, state.sizes, units)
    multipliers = barrier.multipliers(problem, jnp.zeros_like(state.multipliers))
    return with_own(
        state,
        barrier=barrier,
        interior=interior,
        interior_multipliers=multipliers,
        pace=Pace.start(barrier.weight),
    )


def begin_sqp(problem: Problem, state: SLSQPState) -> SLSQPState:
    weight = state.own.barrier.weight
    return with_own(
        with_held_multipliers(problem, state),
        phase=jnp.int32(ACTIVE_SET),
        jump=jnp.array(True),
        watch=active_set.Watch.begin(weight),
        finish_at=_RETRY * weight,
    )


def with_held_multipliers(problem: Problem, state: SLSQPState) -> SLSQPState:
    signed = problem.is_equality | (state.multipliers > 0)
    held = jnp.where(free_in(state.working_set).dual & signed, state.multipliers, 0)
    return dataclasses.replace(state, multipliers=held)


def back_to_interior(state: SLSQPState) -> SLSQPState:
    return with_own(
        dataclasses.replace(state, multipliers=state.own.interior_multipliers),
        phase=jnp.int32(BARRIER),
        jump=jnp.array(True),
        correction=Correction.none(state.point.f),
    )


def begin_restoration(
    problem: Problem, state: SLSQPState, start: Measures, fully: Flag
) -> SLSQPState:
    own: NewtonState = state.own
    # A weight that was raised for the violation's sake is not needed afterwards.
    later = jnp.minimum(own.barrier.weight, FIRST_WEIGHT * own.units.objective)
    soft, weight = SoftRows.begin(
        own.mismatch(problem, state.point), own.units, later, fully
    )
    state = with_own(state, filter=own.filter.adding(start, jnp.array(True)))
    gaps = soft.with_best_slacks(
        problem, own.barrier.gaps, state.point.c, weight, own.units
    )
    state = with_own(state, barrier=dataclasses.replace(own.barrier, gaps=gaps))
    return with_own(_recentred(problem, state, RESTORING, weight), restoration=soft)


def end_restoration(
    problem: Problem, state: SLSQPState, forget: Flag | bool = True
) -> SLSQPState:
    state = with_own(state, filter=state.own.filter.emptied(jnp.asarray(forget)))
    return _recentred(problem, state, BARRIER, state.own.restoration.weight)


def _recentred(
    problem: Problem, state: SLSQPState, phase: int, weight: Scalar
) -> SLSQPState:
    """The multipliers and curvature of one phase say nothing about the other's."""
    barrier = state.own.barrier.centred(weight)
    multipliers = barrier.multipliers(problem, jnp.zeros_like(state.multipliers))
    return with_own(
        dataclasses.replace(state, multipliers=multipliers),
        phase=jnp.int32(phase),
        barrier=barrier,
        interior_multipliers=multipliers,
        correction=Correction.none(weight),
    )


def displaced(
    problem: Problem, state: SLSQPState, move: Float[Array, " n"]
) -> SLSQPState:
    """Out of restoration, with the barrier's iterate moved as far as its gaps allow.
    The weight stays until steps are cut short, as one far above the tiny gaps of a
    solution would block the search."""
    state = select(state.own.optimising, state, end_restoration(problem, state))
    own: NewtonState = state.own
    barrier = own.barrier
    gaps = jnp.where(barrier.present, barrier.gaps, jnp.inf)
    lower, upper, slacks = barrier.split(gaps, problem)
    move = jnp.clip(move, -lower / 2, upper / 2)
    move = jnp.where(problem.lower < problem.upper, move, 0)
    change = jnp.concatenate([move, -move, jnp.zeros_like(slacks)])
    gaps = barrier.gaps + jnp.where(barrier.present, change, 0)
    return with_own(
        state,
        barrier=dataclasses.replace(barrier, gaps=gaps),
        interior=problem.project(own.interior + move),
        filter=own.filter.emptied(jnp.array(True)),
        correction=Correction.none(barrier.weight),
        finish_at=first_finish(barrier, own.units),
        pace=Pace.start(barrier.weight)._replace(raised=jnp.array(True)),
    )
