"""From an iterate to a search direction."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import Scalar, dot
from ._config import SLSQPConfig
from ._inner.base import AbstractInnerSolver
from ._inner.direct import direct_solve
from ._matrices import Explicit, MatrixFreeSymmetric
from ._merit.line_search import Direction
from ._model import make_subproblem
from ._problem import Problem
from ._proposal import Proposal
from ._qp.active_set import QPSolution, solve_subproblem
from ._qp.block_pivoting import BlockPivoting, admissible
from ._qp.krylov import bind
from ._qp.newton import refine
from ._qp.prediction import starting_set
from ._qp.subproblem import Pair, Subproblem
from ._state import SLSQPState


class DirectionFinder(eqx.Module):
    """Poses the subproblem and solves it. `krylov`, if any, solves the linear systems
    of the exact Hessian when that is used, and otherwise those of the model."""

    config: SLSQPConfig = eqx.field(static=True)
    krylov: AbstractInnerSolver | None

    def propose(self, problem: Problem, state: SLSQPState, model: Explicit) -> Proposal:
        config, point = self.config, state.point
        qp = make_subproblem(
            problem,
            point,
            state.sizes,
            model,
            state.multipliers,
            state.restoration,
            state.stabilisation.weight(config, state.error),
        )
        working_set, prediction = starting_set(
            config.lpeca,
            problem,
            point,
            state.multipliers,
            state.working_set,
            state.steps,
        )
        working_set = admissible(qp, working_set)
        inner = direct = direct_solve(model, point.jacobian, working_set.variables == 0)
        share = 1e-4
        if self.krylov is not None and not config.qp.use_exact_hvp:
            inner = bind(self.krylov, config, model, model, state.error)
            share = 1.0 if config.adaptive_cg.enabled else share
        expand = config.lpeca.method != "lpeca"
        pivoting = BlockPivoting(config.qp, expand, inner, share)
        solution = solve_subproblem(qp, working_set, pivoting)
        curvature = dot(solution.d, model.mv(solution.d))
        if config.qp.use_exact_hvp:
            solution, exact = self._newton(problem, state, qp, solution)
            curvature = jnp.where(jnp.isnan(exact), curvature, exact)

        def correct(error: Float[Array, " m"]) -> Float[Array, " n"]:
            residual = Pair(jnp.zeros_like(point.x), error)
            return direct(qp.system(solution.free, residual)).d

        d, forced = state.restoration.override(problem, point, state.sizes, solution.d)
        direction = Direction(d, solution.multipliers, curvature, correct, forced)
        return Proposal(qp, solution, direction, prediction)

    def _newton(
        self, problem: Problem, state: SLSQPState, qp: Subproblem, solution: QPSolution
    ) -> tuple[QPSolution, Scalar]:
        assert self.krylov is not None
        restoring, x = state.restoration.active, state.point.x

        def product(v: Float[Array, " n"]) -> Float[Array, " n"]:
            exact = problem.lagrangian_hvp(x, solution.multipliers, v)
            # Restoration minimises another function, so its step is left as it is.
            return jnp.where(restoring, qp.hessian.mv(v), exact)

        exact = MatrixFreeSymmetric(product, qp.hessian.scale())
        inner = bind(self.krylov, self.config, exact, qp.hessian, state.error)
        return refine(qp, solution, exact, inner)
