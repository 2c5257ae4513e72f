"""Choosing an inner solver, and fitting it with a preconditioner and a tolerance."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.config import PreconditionerConfig, QPConfig
from ..._kkt.krylov.preconditioners import estimate_diagonal, inverse_of
from ..._kkt.krylov.projected_cg import ProjectedCGCholesky
from ..._kkt.system import (
    AbstractInnerSolver,
    InnerSolve,
    InnerSolveResult,
    WorkingSetSystem,
)
from ..._linalg.matrices import AbstractSymmetric
from ..base import QuadraticProgram

# The largest share of its residual that an adaptive solve may leave. Below it the share
# is the KKT residual, which keeps convergence superlinear (Eisenstat and Walker, 1996).
_MOST_FORCING = 0.1


class Krylov(NamedTuple):
    solver: AbstractInnerSolver
    preconditioner: PreconditionerConfig
    adaptive: bool

    @classmethod
    def choose(
        cls,
        given: AbstractInnerSolver | None,
        config: QPConfig,
        preconditioner: PreconditionerConfig,
        adaptive: bool,
    ) -> "Krylov | None":
        """The caller's inner solver, completed from `config`; or `None` for a direct
        solve. A setting that only a Krylov solver can honour selects one."""
        shared = {
            name: value
            for name in ("max_cg_iter", "cg_regularization")
            if (value := getattr(config, name)) is not None
        }
        if given is None:
            tuned = preconditioner != PreconditionerConfig() or bool(shared)
            if not (tuned or adaptive or config.use_exact_hvp):
                return None
            given = ProjectedCGCholesky()
        unset = {k: v for k, v in shared.items() if getattr(given, k, v) is None}
        solver = dataclasses.replace(given, **unset) if unset else given
        return cls(solver, preconditioner, adaptive)

    def bind(self, qp: QuadraticProgram, hessian: AbstractSymmetric) -> InnerSolve:
        """The solver, ready for systems in `hessian`, which `qp`'s approximates."""
        settings, tolerance, diagonal = self.preconditioner, None, None
        if self.adaptive and qp.error is not None:
            tolerance = jnp.minimum(_MOST_FORCING, qp.error)
        if settings.enabled and settings.type == "diagonal":
            diagonal = estimate_diagonal(hessian, settings.diagonal_n_probes)

        def solve(system: WorkingSetSystem) -> InnerSolveResult:
            def divide(v: Float[Array, " n"]) -> Float[Array, " n"]:
                return jnp.where(system.free, v / jnp.asarray(diagonal), 0)

            if not settings.enabled:
                inverse = None
            elif diagonal is None:
                inverse = inverse_of(qp.hessian, system.free)
            else:
                inverse = divide
            return self.solver.solve(system, precond_fn=inverse, adaptive_tol=tolerance)

        return solve
