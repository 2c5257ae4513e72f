"""Mehrotra's predictor-corrector method: the fallback that cannot cycle.

It solves with the same matrix as the active-set method, plus a diagonal. Arrays with a
leading axis of two hold the lower limits' quantities and then the upper limits'.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

from ..._common.arrays import Count, Flag, Scalar, count, epsilon, max_abs, select
from ..._kkt.direct import reduce_system
from .problem import Pair, Subproblem, as_working_set


class Interior(eqx.Module):
    """An iterate. `remaining` is the share of the first residual that is left."""

    z: Float[Array, " z"]
    slack: Float[Array, "2 z"]
    force: Float[Array, "2 z"]
    remaining: Scalar
    working_set: Int8[Array, " z"]
    iterations: Count
    converged: Flag
    broke_down: Flag


def _longest_step(
    state: Interior, slack_step: Float[Array, "2 z"], force_step: Float[Array, "2 z"]
) -> Scalar:
    """The step length at which a slack or a force would reach zero."""
    shrinkage = jnp.maximum(-slack_step / state.slack, -force_step / state.force)
    return 1 / jnp.max(shrinkage, initial=epsilon(shrinkage))


def _start(
    qp: Subproblem, distance: Float[Array, "2 z"], exists: Bool[Array, "2 z"]
) -> Interior:
    """Well centred, and far enough out to enclose the solution."""
    z, width = qp.origin().joined(), qp.upper.joined() - qp.lower.joined()
    breach = jnp.where(qp.lower.rows < 0, qp.values, jnp.minimum(qp.values, 0))
    radius = 1 + max_abs(breach * qp.unit.rows) / qp.energy
    least = jnp.minimum(radius * qp.unit.joined(), width)
    slack = jnp.where(exists, jnp.maximum(distance, least[None, :]), 1)
    no = jnp.array(False)
    return Interior(
        z,
        slack,
        force=radius**2 * qp.energy / slack,
        remaining=jnp.ones((), z.dtype),
        working_set=jnp.zeros(z.size, jnp.int8),
        iterations=count(no),
        converged=no,
        broke_down=no,
    )


def interior_point(qp: Subproblem, budget: Count) -> Interior:
    """Solve `qp` in at most `budget` iterations; none if that is zero."""
    n, eps = qp.n, epsilon(qp.energy)
    limits = jnp.stack([qp.lower.joined(), qp.upper.joined()])
    movable = limits[0] < limits[1]
    exists = jnp.isfinite(limits) & movable[None, :]
    sign = jnp.array([[1.0], [-1.0]], limits.dtype)
    pairs = jnp.maximum(count(exists), 1).astype(limits.dtype)

    def distance(z: Array) -> Array:
        return jnp.where(exists, sign * (z[None, :] - limits), 1)

    def mean_gap(slack: Array, force: Array) -> Scalar:
        return jnp.sum(jnp.where(exists, slack * force, 0)) / pairs

    def net(pair: Array) -> Array:
        return jnp.sum(jnp.where(exists, sign * pair, 0), axis=0)

    def iterate(state: Interior) -> Interior:
        z, slack, force = state.z, state.slack, state.force
        parts = qp.residual(Pair.split(z, n))
        residual, drift = parts.joined(), distance(z) - slack
        shift = Pair.split(net(sign * force / slack), n)
        solve = reduce_system(qp.system(Pair.split(movable, n), parts, shift))

        def newton(target: Array) -> tuple[Array, Array, Array]:
            """The step that takes each product slack * force to `target`."""
            rhs = residual - net((target - force * drift) / slack)
            step = jnp.concatenate(solve(rhs[:n], -rhs[n:]))
            slack_step = jnp.where(exists, sign * step[None, :] + drift, 0)
            force_step = (target - force * slack_step) / slack - force
            return step, slack_step, jnp.where(exists, force_step, 0)

        gap = mean_gap(slack, force)
        _, slack_step, force_step = newton(jnp.zeros_like(slack))
        length = jnp.minimum(_longest_step(state, slack_step, force_step), 1)
        reachable = mean_gap(slack + length * slack_step, force + length * force_step)
        centring = jnp.where(gap > 0, reachable / gap, 0) ** 3
        # The second-order term misleads when the predictor was blocked early.
        second_order = jnp.where(length > 0.1, 1, length) * slack_step * force_step
        step, slack_step, force_step = newton(centring * gap - second_order)

        margin = jnp.clip(centring, eps**0.25, 0.01)
        length = jnp.minimum(
            (1 - margin) * _longest_step(state, slack_step, force_step), 1
        )
        # Tapia's indicator: at an active limit, the slack vanishes before the force.
        active = exists & (slack_step / slack < jnp.minimum(force_step / force, -0.3))
        slack, force = slack + length * slack_step, force + length * force_step
        remaining = (1 - length) * state.remaining
        gap = mean_gap(slack, force)
        stepped = Interior(
            z + length * step,
            slack,
            force,
            remaining,
            as_working_set(active[0], active[1]),
            state.iterations + 1,
            converged=(gap <= eps**1.25 * qp.energy) & (remaining <= eps**0.75),
            broke_down=jnp.array(False),
        )
        stuck = eqx.tree_at(lambda state: state.broke_down, state, jnp.array(True))
        return select(jnp.isfinite(gap + jnp.sum(stepped.z)), stepped, stuck)

    return jax.lax.while_loop(
        lambda state: (
            ~state.converged & ~state.broke_down & (state.iterations < budget)
        ),
        iterate,
        _start(qp, distance(qp.origin().joined()), exists),
    )
