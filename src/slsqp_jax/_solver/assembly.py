"""Filling in the parts that the caller left out, once the problem's size is known."""

from typing import Any

from .._common.config import SLSQPConfig
from .._globalisation.arc import ArcSearch
from .._globalisation.l1 import L1Merit
from .._hessian.base import AbstractHessian
from .._hessian.bfgs import DenseBFGS
from .._hessian.lbfgs import LBFGS
from .._problem.problem import Problem
from .._qp.elastic.krylov import choose_krylov
from .._qp.elastic.solver import ElasticQP
from .._sqp.iteration import Method
from .._sqp.kraft import KraftSupervisor
from .._sqp.optimality import KKTTest
from .._sqp.recording import Monitor
from .._sqp.safeguards import Safeguards
from .._sqp.supervisor import AbstractSupervisor
from .._sqp.termination import KraftTermination, OpenSQPTermination, ScaledKKTTest
from .memory import check_memory

# Up to this many variables a dense model is cheap, and it forgets nothing.
_DENSE_LIMIT = 150
# The step limit of `optimistix.minimise`, unless it is told otherwise.
_USUAL_STEPS = 256


def assemble(solver: Any, problem: Problem) -> Method:
    """The method that `solver`, an `SLSQP`, stands for on `problem`."""
    config, elastic = solver.config, solver.qp_solver is None
    hessian = solver.hessian or _default_hessian(config, problem.layout.size, elastic)
    krylov = choose_krylov(solver.inner_solver, config)
    check_memory(problem, hessian, elastic, krylov, config.memory_limit)
    search = ArcSearch(config.line_search.max_steps, config.line_search.armijo_c1)
    test, supervisor = _termination(solver.termination, config, elastic)
    # Kraft's rule stops without a last look at the multipliers.
    refits = isinstance(supervisor, KraftSupervisor)
    steps = config.tolerance.max_steps or _USUAL_STEPS
    history = steps if solver.history is True else int(solver.history)
    return Method(
        config,
        hessian,
        solver.qp_solver or ElasticQP(config, krylov),
        solver.merit or L1Merit(),
        solver.line_search or search,
        test,
        refits or config.adaptive_cg.use_inexact_stationarity,
        supervisor,
        Monitor(solver.verbose, history, config.tolerance.rtol),
    )


def _default_hessian(config: SLSQPConfig, n: int, elastic: bool) -> AbstractHessian:
    """Any QP solver but the elastic one is taken to be dense."""
    settings = dict(vars(config.lbfgs))
    memory = settings.pop("memory")
    if memory is None and (n <= _DENSE_LIMIT or not elastic):
        return DenseBFGS(**settings)
    # A step costs n times the square of the pairs kept, so long vectors get fewer.
    return LBFGS(memory=memory or min(max(200_000 // n, 4), 10), **settings)


def _termination(
    rule: Any, config: SLSQPConfig, elastic: bool
) -> tuple[KKTTest, AbstractSupervisor]:
    rtol, atol = config.tolerance.rtol, config.tolerance.atol
    safeguards = Safeguards(config, restores=elastic)
    match rule:
        case KraftTermination(ftol=ftol):
            return KKTTest(rtol, atol), KraftSupervisor(atol if ftol is None else ftol)
        case OpenSQPTermination():
            return ScaledKKTTest(rtol, atol), safeguards
        case _:
            return rule or KKTTest(rtol, atol), safeguards
