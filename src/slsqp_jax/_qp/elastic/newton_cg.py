"""Newton-CG: refining a quasi-Newton step with the exact Hessian.

The exact Hessian may be indefinite, so the convex subproblem chooses the working set.
A Krylov solver then improves the step on that set, and stops at negative curvature.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..._common.arrays import Count, Scalar, dot, max_abs, select, zeros_as
from ..._kkt.system import InnerSolve, InnerSolveResult, PrimalDual
from ..._linalg.matrices import DenseSymmetric, MatrixFreeSymmetric
from ..base import FullSolution
from ..working_set import free_in
from .krylov import Krylov
from .problem import ElasticProblem

# The Hessian is made convex by adding a multiple of the model: none at first, then this
# much, growing by this factor, in so many tries. The last is 400 times the model.
_FIRST_SHIFT, _SHIFT_GROWTH, _TRIES = 0.1, 4, 8


def _correction(
    problem: ElasticProblem,
    z: PrimalDual,
    free: PrimalDual,
    exact: MatrixFreeSymmetric,
    solve: InnerSolve,
) -> InnerSolveResult:
    """The change that takes `z` to the Newton step on its working set."""
    qp = problem.qp
    lagrangian_gradient = qp.gradient - qp.jacobian.rmv(z.dual)

    def attempt(shift: Scalar | float) -> InnerSolveResult:
        hessian = MatrixFreeSymmetric(
            lambda v: exact.mv(v) + shift * qp.hessian.mv(v), exact.scale()
        )
        residual = PrimalDual(hessian.mv(z.primal) + lagrangian_gradient, 0 * z.dual)
        system = problem.system(free, residual)
        return solve(dataclasses.replace(system, hessian=hessian))

    # With many variables, a truncated step is worth more than its retries would cost.
    if not isinstance(qp.hessian, DenseSymmetric):
        return attempt(0.0)

    def retry(carry: tuple[Count, InnerSolveResult]) -> tuple[Count, InnerSolveResult]:
        tries, kept = carry
        shift = _FIRST_SHIFT * _SHIFT_GROWTH ** (tries - 1).astype(z.primal.dtype)
        result = attempt(jnp.where(tries == 0, 0, shift))
        return tries + 1, select(result.converged | (tries == 0), result, kept)

    return jax.lax.while_loop(
        lambda carry: ~carry[1].converged & (carry[0] < _TRIES),
        retry,
        (jnp.int32(0), zeros_as(lambda: attempt(0.0))),
    )[1]


def _ratio_test(
    problem: ElasticProblem, z: PrimalDual, free: PrimalDual, change: InnerSolveResult
) -> Scalar:
    """The share of `change` that reaches no bound or inactive constraint, and moves x
    by no more than its own size."""
    qp, d, size = problem.qp, z.primal, problem.terms.scale.primal
    length = jnp.abs(change.d)
    room = jnp.where(change.d > 0, qp.upper - d, d - qp.lower)
    slack, approach = qp.jacobian.mv(d) + qp.values, -qp.jacobian.mv(change.d)
    inactive = ~free.dual & (z.dual == 0) & (approach > 0)
    ratios = (
        max_abs(jnp.where(length > 0, length / room, 0)),
        max_abs(jnp.where(inactive, approach / jnp.maximum(slack, 0), 0)),
        max_abs(length / size) / (1 + max_abs(d / size)),
    )
    return 1 / jnp.max(jnp.stack(ratios), initial=1.0)


def refine(
    problem: ElasticProblem, solution: FullSolution, krylov: Krylov
) -> FullSolution:
    """The refined solution; or `solution` itself, where that would not descend."""
    qp, old = problem.qp, PrimalDual(solution.d, solution.multipliers)
    assert solution.record is not None
    if (product := qp.exact_hessian) is None:
        return solution
    exact = MatrixFreeSymmetric(lambda v: product(old.dual, v), qp.hessian.scale())
    free = free_in(solution.working_set)
    change = _correction(problem, old, free, exact, krylov.bind(qp, exact))
    share = _ratio_test(problem, old, free, change)
    d, multipliers = problem.clip(
        PrimalDual(old.primal + share * change.d, old.dual + share * change.multipliers)
    )

    along, slope = qp.jacobian.mv(d), dot(qp.gradient, d)
    # After a whole Newton step, the first-order conditions give d'Hd for nothing.
    curvature, whole = dot(multipliers, along) - slope, change.converged & (share == 1)
    # The merit function also gains what the step takes off the violations.
    gain = jnp.where(qp.values * multipliers < 0, jnp.abs(multipliers * along), 0)
    descends = (slope < jnp.sum(gain)) | (whole & (curvature > 0))
    descends = descends & jnp.isfinite(jnp.sum(d) + jnp.sum(multipliers))

    new = d, multipliers, jnp.where(whole, jnp.maximum(curvature, 0), 0)
    d, multipliers, curvature = select(descends, new, (*old, solution.curvature))
    record = solution.record.add(change, jnp.array(False))
    return dataclasses.replace(
        solution,
        d=d,
        multipliers=multipliers,
        iterations=record.iterations,
        curvature=curvature,
        record=record,
    )
