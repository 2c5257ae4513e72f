"""Mehrotra's predictor-corrector method: the fallback that cannot cycle.

It solves with the same matrix as the active-set method, plus a diagonal. Arrays with a
leading axis of two hold the lower limits' quantities and then the upper limits'.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

from ..._common.arrays import Count, Flag, Scalar, epsilon, reduce_together, select
from ..._common.control import while_loop
from ..._kkt.factorisation import AbstractFactorisation
from ..._kkt.system import PrimalDual
from ..working_set import sides
from .problem import ElasticProblem

# The predictor's second-order term misleads if its step was blocked before this length.
_BLOCKED = 0.1
# A step stops short of the boundary by at most this share of the way.
_BOUNDARY = 0.01
# A limit is active if a whole step takes at least this share off its slack, and more
# than off its dual (Tapia's indicator).
_VANISHING = 0.3
# Convergence, as powers of eps: of the mean gap, which is a product of two small
# numbers, and of the residual. Pivoting then finishes the solve.
_GAP_POWER, _RESIDUAL_POWER = 1.25, 0.75

Limits = Float[Array, "2 z"]


class Interior(eqx.Module):
    """An iterate. `remaining` is the share of the first residual that is left."""

    z: Float[Array, " z"]
    slack: Float[Array, "2 z"]
    dual: Float[Array, "2 z"]
    gap: Scalar
    remaining: Scalar
    working_set: Int8[Array, " z"]
    iterations: Count
    converged: Flag
    broke_down: Flag


class _Step(NamedTuple):
    """A Newton step, cut to `length`, after which the mean of slack * dual is `gap`."""

    z: Float[Array, " z"]
    slack: Float[Array, "2 z"]
    dual: Float[Array, "2 z"]
    length: Scalar
    gap: Scalar


class _Box(NamedTuple):
    """The limits of z, and which of them exist: those that are finite and apart."""

    limits: Float[Array, "2 z"]
    exists: Bool[Array, "2 z"]

    @property
    def sign(self) -> Float[Array, "2 1"]:
        return jnp.array([[1.0], [-1.0]], self.limits.dtype)

    def distance(self, z: Float[Array, " z"]) -> Limits:
        return jnp.where(self.exists, self.sign * (z[None, :] - self.limits), 1)

    def total(self, both: Limits) -> Float[Array, " z"]:
        lower, upper = jnp.where(self.exists, both, 0)
        return lower + upper

    def mean(self, both: Limits) -> Scalar:
        total, number = reduce_together(
            sums=[self.total(both), self.total(jnp.ones_like(both))]
        )
        return total / jnp.maximum(number, 1)


def _start(problem: ElasticProblem, box: _Box) -> Interior:
    """Well centred, and far enough out to enclose the solution."""
    terms, values, z = problem.terms, problem.qp.values, problem.origin().joined()
    violation = jnp.where(problem.lower.dual < 0, jnp.abs(values), -values)
    (worst,) = reduce_together(maxima=[violation * terms.scale.dual])
    radius = 1 + worst / terms.objective_scale
    least = jnp.minimum(radius * terms.scale.joined(), box.limits[1] - box.limits[0])
    slack = jnp.where(box.exists, jnp.maximum(box.distance(z), least[None, :]), 1)
    gap, no = radius**2 * terms.objective_scale, jnp.array(False)
    return Interior(
        z,
        slack,
        dual=gap / slack,
        gap=gap,
        remaining=jnp.ones_like(gap),
        working_set=jnp.zeros(z.size, jnp.int8),
        iterations=jnp.zeros((), jnp.int32),
        converged=no,
        broke_down=no,
    )


def _direction(
    problem: ElasticProblem, kkt: AbstractFactorisation, box: _Box, state: Interior
) -> _Step:
    """The predictor and then the corrector, from one factorisation."""
    n, slack, dual, eps = problem.n, state.slack, state.dual, epsilon(state.z)
    residual = problem.residual(PrimalDual.split(state.z, n)).joined()
    primal_residual = box.distance(state.z) - slack
    shift = PrimalDual.split(box.total(dual / slack), n)
    movable = PrimalDual.split(box.limits[0] < box.limits[1], n)
    regularisation = problem.terms.regularisation + shift.dual
    factors = kkt.factor(movable, regularisation, shift.primal)

    def newton(stage: Count | int, predictor: _Step) -> _Step:
        """The step that takes each product slack * dual to a target. That is zero for
        the predictor, before which there is a step of zero."""
        centring = jnp.where(state.gap > 0, predictor.gap / state.gap, 0) ** 3
        weight = jnp.where(predictor.length > _BLOCKED, 1, predictor.length)
        target = centring * state.gap - weight * predictor.slack * predictor.dual
        rhs = residual - box.total(box.sign * (target - dual * primal_residual) / slack)
        step = kkt.solve(factors, PrimalDual.split(rhs, n)).joined()
        slack_step = jnp.where(box.exists, box.sign * step[None] + primal_residual, 0)
        dual_step = jnp.where(
            box.exists, (target - dual * slack_step) / slack - dual, 0
        )

        shrinkage = jnp.maximum(-slack_step / slack, -dual_step / dual)
        margin = jnp.where(stage == 0, 0, jnp.clip(centring, eps**0.25, _BOUNDARY))
        length = jnp.minimum((1 - margin) / jnp.max(shrinkage, initial=eps), 1)
        gap = box.mean((slack + length * slack_step) * (dual + length * dual_step))
        return _Step(step, slack_step, dual_step, length, gap)

    none = _Step(state.z, slack, dual, state.gap, state.gap)
    none = jax.tree.map(jnp.zeros_like, none)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), newton, none)


def interior_point(
    problem: ElasticProblem, kkt: AbstractFactorisation, budget: Count
) -> Interior:
    """Solve `problem` in at most `budget` iterations; none if that is zero."""
    limits = jnp.stack([problem.lower.joined(), problem.upper.joined()])
    box = _Box(limits, jnp.isfinite(limits) & (limits[0] < limits[1])[None, :])
    eps, objective_scale = epsilon(limits), problem.terms.objective_scale

    def iterate(state: Interior) -> Interior:
        step = _direction(problem, kkt, box, state)
        vanishing = jnp.minimum(step.dual / state.dual, -_VANISHING)
        active = box.exists & (step.slack / state.slack < vanishing)
        remaining = (1 - step.length) * state.remaining
        stepped = Interior(
            state.z + step.length * step.z,
            state.slack + step.length * step.slack,
            state.dual + step.length * step.dual,
            step.gap,
            remaining,
            sides(active[0], active[1]),
            state.iterations + 1,
            converged=(step.gap <= eps**_GAP_POWER * objective_scale)
            & (remaining <= eps**_RESIDUAL_POWER),
            broke_down=jnp.array(False),
        )
        stuck = dataclasses.replace(state, broke_down=jnp.array(True))
        return select(jnp.isfinite(step.gap + jnp.sum(step.z)), stepped, stuck)

    def go_on(state: Interior) -> Flag:
        return ~state.converged & ~state.broke_down & (state.iterations < budget)

    return while_loop(go_on, iterate, _start(problem, box))
