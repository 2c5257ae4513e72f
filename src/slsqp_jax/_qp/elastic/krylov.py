"""Choosing an inner solver, and fitting it with a preconditioner and a tolerance."""

import dataclasses

import jax.numpy as jnp

from ..._common.arrays import Scalar
from ..._common.config import PreconditionerConfig, SLSQPConfig
from ..._kkt.krylov.preconditioners import estimate_diagonal, inverse_of
from ..._kkt.krylov.projected_cg import ProjectedCGCholesky
from ..._kkt.system import (
    AbstractInnerSolver,
    InnerSolve,
    InnerSolveResult,
    WorkingSetSystem,
)
from ..._linalg.matrices import AbstractSymmetric, Explicit


def choose_krylov(
    given: AbstractInnerSolver | None, config: SLSQPConfig
) -> AbstractInnerSolver | None:
    """The caller's inner solver, completed from `config`; or `None` for the direct one.
    A setting that only a Krylov solver can honour selects one."""
    shared = {
        name: value
        for name in ("max_cg_iter", "cg_regularization")
        if (value := getattr(config.qp, name)) is not None
    }
    if given is None:
        tuned = config.preconditioner != PreconditionerConfig() or bool(shared)
        if not (tuned or config.adaptive_cg.enabled or config.qp.use_exact_hvp):
            return None
        given = ProjectedCGCholesky()
    unset = {k: v for k, v in shared.items() if getattr(given, k, v) is None}
    return dataclasses.replace(given, **unset) if unset else given


def bind(
    solver: AbstractInnerSolver,
    config: SLSQPConfig,
    hessian: AbstractSymmetric,
    model: Explicit,
    error: Scalar,
) -> InnerSolve:
    """`solver`, ready for systems in `hessian`, which `model` approximates. `error` is
    the relative KKT residual of the iterate."""
    settings, tolerance, diagonal = config.preconditioner, None, None
    if config.adaptive_cg.enabled:
        # Eisenstat and Walker: this forcing term keeps convergence superlinear.
        tolerance = jnp.minimum(0.1, jnp.maximum(error, config.tolerance.atol))
    if settings.enabled and settings.type == "diagonal":
        diagonal = estimate_diagonal(hessian, settings.diagonal_n_probes)

    def solve(system: WorkingSetSystem) -> InnerSolveResult:
        def divide(v):
            return jnp.where(system.free, v / diagonal, 0)

        if not settings.enabled:
            precond_fn = None
        else:
            precond_fn = inverse_of(model, system.free) if diagonal is None else divide
        return solver.solve(system, precond_fn=precond_fn, adaptive_tol=tolerance)

    return solve
