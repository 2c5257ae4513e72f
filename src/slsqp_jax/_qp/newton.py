"""Newton-CG: refining a quasi-Newton step with the exact Hessian.

The exact Hessian may be indefinite, so the convex subproblem chooses the working set.
A Krylov solver then improves the step on that set, and stops at negative curvature.
"""

import dataclasses

import jax.numpy as jnp

from .._arrays import Scalar, dot, max_abs, select
from .._inner.base import InnerSolve
from .._knobs import K
from .._matrices import MatrixFreeSymmetric
from .active_set import QPSolution
from .subproblem import Pair, Subproblem


def refine(
    qp: Subproblem, solution: QPSolution, exact: MatrixFreeSymmetric, solve: InnerSolve
) -> tuple[QPSolution, Scalar]:
    """The refined solution, and the curvature along its step; or `solution` itself,
    with NaN for curvature, where refining would not descend."""
    free, jacobian, size = solution.free, qp.jacobian, qp.unit.variables
    d, multipliers = solution.d, solution.multipliers
    gradient = exact.mv(d) + qp.gradient - jacobian.rmv(multipliers)
    system = qp.system(free, Pair(gradient, jnp.zeros_like(multipliers)))
    inner = solve(dataclasses.replace(system, hessian=exact))

    # Stop at the first bound or inactive row, and within reach of the present point.
    room = jnp.where(inner.d > 0, qp.upper.variables - d, d - qp.lower.variables)
    slack, approach = jacobian.mv(d) + qp.values, -jacobian.mv(inner.d)
    inactive = ~free.rows & (multipliers == 0) & (approach > 0)
    reach = K("nt_reach", 1.0) + K("nt_rel", 1.0) * max_abs(d / size)
    crowding = jnp.concatenate(
        [
            jnp.where(inner.d != 0, jnp.abs(inner.d) / room, 0),
            jnp.where(inactive, approach / jnp.maximum(slack, 0), 0),
            jnp.abs(inner.d) / size / reach,
        ]
    )
    share = 1 / jnp.max(crowding, initial=1.0)
    z = qp.clip(Pair(d + share * inner.d, multipliers + share * inner.multipliers))

    # After a whole Newton step, the first-order conditions give d'Hd for nothing.
    d, multipliers = z
    curvature = dot(multipliers, jacobian.mv(d)) - dot(qp.gradient, d)
    whole = inner.converged & (share == 1)
    slope = dot(qp.gradient, d) - dot(
        jnp.abs(multipliers),
        jnp.abs(jacobian.mv(d)) * (qp.values * multipliers < 0).astype(d.dtype),
    )
    descends = jnp.isfinite(jnp.sum(z.joined())) & ((slope < 0) | (whole & (curvature > 0)))
    record = solution.record.after_pass(inner, jnp.array(False))
    d, multipliers = select(
        descends, (d, multipliers), (solution.d, solution.multipliers)
    )
    refined = dataclasses.replace(solution, d=d, multipliers=multipliers, record=record)
    curvature = jnp.where(whole, jnp.maximum(curvature, 0), 0)
    return refined, jnp.where(descends, curvature, jnp.nan)
