"""Newton-CG: refining a quasi-Newton step with the exact Hessian.

The exact Hessian may be indefinite, so the convex subproblem chooses the working set.
A Krylov solver then improves the step on that set, and stops at negative curvature.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..._common.arrays import Count, Scalar, dot, max_abs, select
from ..._kkt.system import InnerSolve, InnerSolveResult
from ..._linalg.matrices import DenseSymmetric, MatrixFreeSymmetric
from .hybrid import Solved
from .problem import Pair, Subproblem

# Tries at making the Hessian convex by adding a growing multiple of the model.
_TRIES = 8


def _correction(
    qp: Subproblem, solution: Solved, exact: MatrixFreeSymmetric, solve: InnerSolve
) -> InnerSolveResult:
    """The change that takes `solution` to the Newton step on its working set."""
    force = qp.gradient - qp.jacobian.rmv(solution.multipliers)

    def attempt(shift: Scalar | float) -> InnerSolveResult:
        hessian = MatrixFreeSymmetric(
            lambda v: exact.mv(v) + shift * qp.hessian.mv(v), exact.scale()
        )
        residual = Pair(hessian.mv(solution.d) + force, 0 * solution.multipliers)
        system = qp.system(solution.free, residual)
        return solve(dataclasses.replace(system, hessian=hessian))

    # With many variables, a truncated step is worth more than its retries would cost.
    if not isinstance(qp.hessian, DenseSymmetric):
        return attempt(0.0)

    def retry(carry: tuple[Count, InnerSolveResult]) -> tuple[Count, InnerSolveResult]:
        tries, kept = carry
        shift = 0.1 * 4 ** (tries - 1).astype(force.dtype)
        result = attempt(jnp.where(tries == 0, 0, shift))
        return tries + 1, select(result.converged | (tries == 0), result, kept)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: attempt(0.0)))
    return jax.lax.while_loop(
        lambda carry: ~carry[1].converged & (carry[0] < _TRIES),
        retry,
        (jnp.int32(0), blank),
    )[1]


def _safe_share(qp: Subproblem, solution: Solved, change: InnerSolveResult) -> Scalar:
    """Stop at the first bound or inactive row, and within reach of the point."""
    d, size, length = solution.d, qp.unit.variables, jnp.abs(change.d)
    room = jnp.where(change.d > 0, qp.upper.variables - d, d - qp.lower.variables)
    slack, approach = qp.jacobian.mv(d) + qp.values, -qp.jacobian.mv(change.d)
    inactive = ~solution.free.rows & (solution.multipliers == 0) & (approach > 0)
    crowding = (
        max_abs(jnp.where(length > 0, length / room, 0)),
        max_abs(jnp.where(inactive, approach / jnp.maximum(slack, 0), 0)),
        max_abs(length / size) / (1 + max_abs(d / size)),
    )
    return 1 / jnp.max(jnp.stack(crowding), initial=1.0)


def refine(
    qp: Subproblem, solution: Solved, exact: MatrixFreeSymmetric, solve: InnerSolve
) -> tuple[Solved, Scalar]:
    """The refined solution, and the curvature along its step; or `solution` itself,
    with NaN for curvature, where refining would not descend."""
    change = _correction(qp, solution, exact, solve)
    share = _safe_share(qp, solution, change)
    old = Pair(solution.d, solution.multipliers)
    new = qp.clip(Pair(old[0] + share * change.d, old[1] + share * change.multipliers))

    d, multipliers = new
    along, slope = qp.jacobian.mv(d), dot(qp.gradient, d)
    # After a whole Newton step, the first-order conditions give d'Hd for nothing.
    curvature, whole = dot(multipliers, along) - slope, change.converged & (share == 1)
    # The merit function also gains what the step takes off the violated rows.
    mended = jnp.where(qp.values * multipliers < 0, jnp.abs(multipliers * along), 0)
    descends = (slope < jnp.sum(mended)) | (whole & (curvature > 0))
    descends = descends & jnp.isfinite(jnp.sum(d) + jnp.sum(multipliers))

    d, multipliers = select(descends, new, old)
    record = solution.record.after_pass(change, jnp.array(False))
    refined = dataclasses.replace(solution, d=d, multipliers=multipliers, record=record)
    curvature = jnp.where(whole, jnp.maximum(curvature, 0), 0)
    return refined, jnp.where(descends, curvature, jnp.nan)
