"""The default QP solver, which works on the elastic form of the subproblem."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import Flag, Scalar, dot, select
from ..._common.config import SLSQPConfig
from ..._kkt.direct import DirectSolver, direct_solve
from ..._kkt.system import AbstractInnerSolver, InnerSolve
from ..._linalg.matrices import MatrixFreeSymmetric
from ..base import AbstractQPSolver, QPSolution, QuadraticProgram
from .block_pivoting import BlockPivoting, admissible
from .hybrid import solve_subproblem
from .krylov import bind
from .newton_cg import refine
from .problem import Pair, Subproblem, as_working_set, each
from .record import QPRecord


class Hints(eqx.Module):
    """The elastic form, a working set to start from, the relative KKT residual of the
    iterate, and the exact Hessian's product with v, as a function of (multipliers,
    v)."""

    subproblem: Subproblem
    working_set: Pair
    error: Scalar
    exact_product: Callable[
        [Float[Array, " m"], Float[Array, " n"]], Float[Array, " n"]
    ]


class Details(eqx.Module):
    """How a subproblem was solved. `direct` solves more systems of the same matrices,
    and `relaxed` is whether the rows were inconsistent."""

    working_set: Pair
    curvature: Scalar
    relaxed: Flag
    finite: Flag
    exhausted: Flag
    record: QPRecord
    direct: InnerSolve

    @property
    def free(self) -> Pair:
        return each(lambda side: side == 0, self.working_set)


class ElasticQP(AbstractQPSolver):
    """Block pivoting with an interior-point fallback. `krylov`, if any, solves the
    linear systems of the exact Hessian when that is used, and otherwise the model's."""

    config: SLSQPConfig = eqx.field(static=True)
    krylov: AbstractInnerSolver | None

    def solve(self, qp: QuadraticProgram) -> QPSolution:
        config, hints, model = self.config, qp.hints, qp.hessian
        elastic = hints.subproblem
        working_set = admissible(elastic, hints.working_set)
        if self.krylov is None or config.qp.use_exact_hvp:
            inner = direct = direct_solve(
                model, qp.jacobian, working_set.variables == 0
            )
            share = 1e-4
        else:
            inner = bind(self.krylov, config, model, model, hints.error)
            direct = DirectSolver().solve
            share = 1 if config.adaptive_cg.enabled else 1e-4
        pivoting = BlockPivoting(
            config.qp, config.lpeca.method != "lpeca", inner, share
        )
        solved = solve_subproblem(elastic, working_set, pivoting)
        curvature = dot(solved.d, model.mv(solved.d))

        if self.krylov is not None and config.qp.use_exact_hvp:
            multipliers = solved.multipliers
            exact = MatrixFreeSymmetric(
                lambda v: hints.exact_product(multipliers, v), model.scale()
            )
            inner = bind(self.krylov, config, exact, model, hints.error)
            solved, along = refine(elastic, solved, exact, inner)
            curvature = jnp.where(jnp.isnan(along), curvature, along)

        iterations = solved.record.iterations
        details = Details(
            solved.working_set,
            curvature,
            relaxed=jnp.any(~solved.free.rows & (solved.multipliers != 0)),
            finite=solved.finite,
            exhausted=~solved.converged & (iterations >= config.qp.max_iter),
            record=solved.record,
            direct=direct,
        )
        return QPSolution(
            solved.d, solved.multipliers, solved.converged, iterations, details=details
        )


def with_details(qp: QuadraticProgram, solution: QPSolution) -> QPSolution:
    """Any other solver's `solution`, made safe and given the default's details."""
    if solution.details is not None:
        return solution
    found, wanted = (solution.d, solution.multipliers), (qp.gradient, qp.values)
    if [(a.shape, a.dtype) for a in found] != [(a.shape, a.dtype) for a in wanted]:
        raise ValueError(
            f"`qp_solver` must return a `d` of shape {qp.gradient.shape} and "
            f"`multipliers` of shape {qp.values.shape}, both {qp.gradient.dtype}. "
            "Bounds take no multipliers."
        )
    finite = jnp.isfinite(jnp.sum(solution.d) + jnp.sum(solution.multipliers))
    d, multipliers = select(finite, found, tuple(map(jnp.zeros_like, wanted)))
    is_inequality = jnp.arange(qp.values.size) >= qp.n_eq
    slack = is_inequality & (multipliers <= 0)
    d, multipliers = jnp.clip(d, qp.lower, qp.upper), jnp.where(slack, 0, multipliers)
    relaxation = jnp.where(finite, jnp.asarray(solution.relaxation, d.dtype), 0)
    record = eqx.tree_at(
        lambda record: record.iterations, QPRecord.empty(d.dtype), solution.iterations
    )
    details = Details(
        Pair(as_working_set(d == qp.lower, d == qp.upper), -slack.astype(jnp.int8)),
        dot(d, qp.hessian.mv(d)),
        relaxed=relaxation > 0,
        finite=finite,
        exhausted=finite & ~solution.converged,
        record=record,
        direct=DirectSolver().solve,
    )
    converged = solution.converged & finite
    return QPSolution(d, multipliers, converged, record.iterations, relaxation, details)
