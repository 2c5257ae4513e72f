"""Confirming a point that first derivatives cannot vouch for, by a second descent.

Three kinds of point need it:

- One that passes the optimality test only by an allowance for rounding or flatness,
    which can hide the slope along a narrow valley.
- Any in float32, whose tolerances are so near to rounding that they can hide it too.
- One with variables that never left the start, which may be a saddle by symmetry.

A warm start is spared the last two, since the earlier solve has tried its model.

The point is kept as the candidate, and the iteration goes on from beside it. If it
comes back, the candidate is a solution. If it finds a lower merit, it was not one.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._common.arrays import (
    Count,
    Flag,
    Scalar,
    count,
    dot,
    epsilon,
    probe_vector,
    reduce_together,
)
from .._globalisation.merit_function import rounding_of
from .._problem.problem import Problem
from .optimality import LEAST_RTOL, Optimality
from .state import Candidate, SLSQPState
from .supervisor import Step

# What the next step does: go on as usual, try a fresh Hessian model, leave the
# candidate, or descend towards it again.
IDLE, FRESH_MODEL, PERTURB, DESCEND = range(4)

# The relative lengths of the perturbation, tried in turn. The first changes the merit
# function enough to tell a flat direction from a gentle slope. The others suit a
# variable with a large offset, such as a date, and are still far above rounding.
_LENGTHS = {"float64": (3e-3, 3e-7, 4e-11), "float32": (2.5e-2, 5e-4)}
# The descent has come back once it is this many times nearer than it began.
_RETURN = 100
# Equal values of f show a flat direction only if the error in the gradient is below
# this share of the curvature. Beside a huge linear term, any two points seem alike.
_RESOLVED = 0.01
# The error of a point that has converged, in eps.
_ROUNDING = 2
# The candidates that may be overturned before the solve ends without a verdict.
_ATTEMPTS = 8


class Outcome(NamedTuple):
    """`adopt` is whether the new point is now the one to return, and `restart` whether
    the Hessian model has been found wanting."""

    solved: Flag
    undecided: Flag
    adopt: Flag
    restart: Flag

    @classmethod
    def none(cls) -> "Outcome":
        return cls(*[jnp.array(False)] * len(cls._fields))


def _unmoved(
    problem: Problem, state: SLSQPState, point: Candidate
) -> Bool[Array, " n"]:
    """The variables that are at their start, with no bound to hold them there."""
    near = LEAST_RTOL * epsilon(point.x) * state.sizes.x
    free = (problem.lower < problem.upper) & (point.residuals.bound_multipliers == 0)
    return free & (jnp.abs(point.x - state.origin.x) <= near)


def _rise(problem: Problem, state: SLSQPState, step: Step) -> tuple[Scalar, Scalar]:
    """How far f is above the candidate's, and the rounding error in that. The slight
    violations of both points are priced by the candidate's multipliers. The weights of
    the merit function would not do, as a poor Hessian model can make them huge."""
    point, best = state.point, state.best
    multipliers = best.residuals.multipliers
    price, terms = reduce_together(
        sums=[
            multipliers * (problem.violation(point.c) - best.c),
            jnp.abs(multipliers) * state.sizes.terms,
        ]
    )
    noise = rounding_of(best.f, terms + step.line.direction.objective_terms)
    return point.f - best.f - price, noise


class Confirmation(eqx.Module):
    """The candidate is `SLSQPState.best`.

    - `level`: which of the lengths the perturbation has.
    - `symmetric`: whether the candidate is suspected only of being a saddle.
    - `margin`: how far its merit may be above that of the solution beside it.
    - `curvature`: the largest that any step has shown, over the size of x.
    - `cold`: whether the start was cold, and has not been tried for symmetry.
    """

    stage: Count
    level: Count
    attempts: Count
    symmetric: Flag
    margin: Scalar
    curvature: Scalar
    cold: Flag

    @classmethod
    def idle(cls, like: Scalar) -> "Confirmation":
        zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
        nothing = jnp.zeros_like(like)
        return cls(zero, zero, zero, no, nothing, nothing, ~no)

    @property
    def is_on(self) -> Flag:
        return self.stage != IDLE

    @property
    def _lengths(self) -> tuple[float, ...]:
        return _LENGTHS[self.margin.dtype.name]

    @property
    def _length(self) -> Scalar:
        first, *later = self._lengths
        length = jnp.full_like(self.margin, first)
        for level, value in enumerate(later, 1):
            length = jnp.where(self.level >= level, value, length)
        return length

    def observing(self, step: Step) -> "Confirmation":
        """With the curvature along `step`. A short one would magnify the noise."""
        length = jnp.maximum(step.length, self._lengths[0])
        curvature = jnp.abs(dot(step.secant.s, step.secant.y)) / length**2
        return dataclasses.replace(self, curvature=jnp.fmax(self.curvature, curvature))

    def perturbed(self, problem: Problem, state: SLSQPState) -> Float[Array, " n"]:
        """Where the second descent starts."""
        best = state.best
        free = best.residuals.bound_multipliers == 0
        chosen = jnp.where(self.symmetric, _unmoved(problem, state, best), free)
        move = self._length * state.sizes.x * probe_vector(best.x)
        return problem.inwards(best.x, jnp.where(chosen, move, 0))

    def after_step(
        self,
        problem: Problem,
        state: SLSQPState,
        step: Step,
        value_noise: Scalar | float,
        optimality: Optimality,
        ended: Flag,
    ) -> tuple["Confirmation", Outcome]:
        """`ended` is whether the steps have stopped making progress."""
        point, sizes, optimal = state.point, state.sizes.x, optimality.optimal
        here = Candidate.of(point, optimality.residuals)
        # A variable that nothing depends on cannot come back, and need not.
        used = optimality.uncertainty > 0
        slope, uncertainty, distance, all_moved = reduce_together(
            sums=[optimality.residual * sizes, optimality.uncertainty * sizes],
            maxima=[jnp.where(used, jnp.abs(point.x - state.best.x) / sizes, 0)],
            alls=[~_unmoved(problem, state, here)],
        )

        # The candidate held, if any, against the new point. After a short perturbation,
        # their difference may be no more than the noise in f.
        rise, noise = _rise(problem, state, step)
        rise = jnp.where(optimality.feasible, rise, jnp.inf)
        first, last = self.level == 0, self.level == len(self._lengths) - 1
        margin = self.margin + jnp.maximum(noise, value_noise)
        doubt = margin + jnp.where(first, 0, step.line.noise)
        overturned = self.is_on & (rise < -doubt)
        held = self.is_on & ~overturned
        descending = held & (self.stage == DESCEND)
        resolved = (self.curvature == 0) | (uncertainty <= _RESOLVED * self.curvature)
        level = first & resolved & (jnp.abs(rise) <= margin)
        # A descent that only passes by has not come back, and the way to a saddle from
        # beside it is all but the way back.
        near = jnp.maximum(distance, step.length) <= self._length / _RETURN
        settled = descending & (ended | (optimal & self.symmetric))
        returned = jnp.where(self.symmetric, settled, descending & near)
        # On a plateau of a rounded f, noise in the gradient can stop it anywhere.
        flat = settled & level & (optimality.acceptable | (rise == 0)) & ~returned
        # Variables that change neither f nor its slope along them make no saddle.
        idle = (rise == 0) & (dot(step.secant.s, step.secant.y) == 0)
        confirmed = returned | flat | (idle & self.symmetric & (self.stage == PERTURB))
        # A descent that ends no higher has found at least as good a candidate.
        improved = settled & ~confirmed & optimality.acceptable & (rise <= 0)
        held, elsewhere = held & ~improved, settled & ~confirmed & ~improved

        # The new point, as a solution or as the next candidate.
        single = point.x.dtype == jnp.float32
        no_worse = ~held | ((rise <= doubt) & ~self.symmetric)
        trusted = optimal & no_worse & (~self.cold | (all_moved & (not single)))
        begin = ~held & ~trusted & (optimal | (ended & optimality.acceptable))
        to_go = jnp.where(optimal & ~step.move.probe, step.length, 0)
        excess = to_go * slope + _ROUNDING * epsilon(rise) * (slope + uncertainty)

        stage = jnp.where(held, jnp.minimum(self.stage + 1, DESCEND), IDLE)
        stage = jnp.where(begin, FRESH_MODEL, stage)
        symmetric = optimal & (not single)
        following = Confirmation(
            jnp.where(elsewhere | (begin & optimal), PERTURB, stage),
            jnp.where(begin, 0, self.level + count(elsewhere & ~last)),
            self.attempts + count(begin),
            jnp.where(begin, symmetric, self.symmetric),
            jnp.where(begin, excess, self.margin),
            self.curvature,
            self.cold & ~(begin & symmetric),
        )
        return following, Outcome(
            solved=trusted | confirmed,
            undecided=(elsewhere & last) | (following.attempts > _ATTEMPTS),
            adopt=begin | trusted | (flat & (rise < -noise)),
            restart=elsewhere | (overturned & (self.stage == FRESH_MODEL)),
        )
