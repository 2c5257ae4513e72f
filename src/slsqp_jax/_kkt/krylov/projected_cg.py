"""The inner solvers that run CG in the null space of the constraints."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from ..._common.arrays import Scalar, epsilon, norm
from ..._common.checks import check_count, check_number
from ..system import (
    AbstractInnerSolver,
    InnerSolveResult,
    Preconditioner,
    WorkingSetSystem,
)
from .cg import Iterate, Stopping, inexact_stcg, projected_cg
from .projection import ProjectionContext, cholesky_projection, craig_projection
from .scaled import ScaledSystem

# The default fall in the residual, well below the outer iteration's tolerance of 1e-6.
_CG_TOL = 1e-10
# In floating point, an ill-conditioned system takes several times n steps.
_MAX_CG_ITER = 300
# With full conjugation about n steps are enough, and each is paid for in memory.
_MAX_STCG_ITER = 100
# The scaled Hessian has a diagonal of about one, so rounding alone can give a flat
# direction a Rayleigh quotient of this many machine epsilons.
_CURVATURE_ROUNDING = 4


def _check_cg_settings(
    max_cg_iter: object, cg_tol: object, cg_regularization: object
) -> None:
    if max_cg_iter is not None:
        check_count("max_cg_iter", max_cg_iter)
    if cg_tol is not None:
        check_number("cg_tol", cg_tol, below=1)
    if cg_regularization is not None:
        check_number("cg_regularization", cg_regularization)


def _first_set(*values):
    return next(value for value in values if value is not None)


def _run(
    kernel: Callable[..., Iterate],
    context: ProjectionContext,
    precond_fn: Preconditioner | None,
    stopping: Stopping,
) -> tuple[InnerSolveResult, Iterate]:
    scaled = context.scaled
    precondition = None if precond_fn is None else scaled.preconditioner(precond_fn)
    final = kernel(context, precondition, stopping)
    converged = final.converged & context.is_feasible(final.z)
    step, multipliers = scaled.step(final.z), scaled.multipliers(final.y)
    return InnerSolveResult(step, multipliers, converged), final


def _rounding_curvature(system: WorkingSetSystem) -> float:
    """The Rayleigh quotient that rounding alone can give a flat direction."""
    return _CURVATURE_ROUNDING * epsilon(system.gradient)


class AbstractProjectedCG(AbstractInnerSolver):
    """Projected CG, for any way of projecting."""

    max_cg_iter: int | None = eqx.field(static=True, default=None)
    cg_tol: float = eqx.field(static=True, default=_CG_TOL)
    cg_regularization: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        _check_cg_settings(self.max_cg_iter, self.cg_tol, self.cg_regularization)

    @abc.abstractmethod
    def build_projection_context(self, system: WorkingSetSystem) -> ProjectionContext:
        """Prepare to project onto the active constraints of `system`."""

    def solve(
        self,
        system: WorkingSetSystem,
        precond_fn: Preconditioner | None = None,
        adaptive_tol: Scalar | None = None,
    ) -> InnerSolveResult:
        stopping = Stopping(
            _first_set(adaptive_tol, self.cg_tol, _CG_TOL),
            _first_set(self.max_cg_iter, _MAX_CG_ITER),
            _first_set(self.cg_regularization, _rounding_curvature(system)),
        )
        context = self.build_projection_context(system)
        return _run(projected_cg, context, precond_fn, stopping)[0]


class ProjectedCGCholesky(AbstractProjectedCG):
    """Projected CG, with one Cholesky factorisation of the constraints' Gram matrix.

    The factor serves every projection and the multipliers, each with a round of
    iterative refinement. This is the Krylov solver to try first. At negative curvature
    it returns its last iterate, with `converged` false.

    **Arguments:**

    - `max_cg_iter`: the most CG steps. Unset, `QPConfig.max_cg_iter`, or else 300.
    - `cg_tol`: the factor by which the projected residual must fall. It is raised to
        what the dtype can deliver, and an `adaptive_tol` takes its place.
    - `cg_regularization`: CG stops at a direction whose curvature is at most this
        fraction of what the Hessian's diagonal would give it. Unset, it is
        `QPConfig.cg_regularization`, or else rounding level.
    """

    def build_projection_context(self, system: WorkingSetSystem) -> ProjectionContext:
        return cholesky_projection(ScaledSystem.of(system))


class ProjectedCGCraig(AbstractProjectedCG):
    """Projected CG, with each projection found by CRAIG's iteration.

    No m x m matrix is formed, which suits many well-conditioned constraints.

    **Arguments:**

    - `max_cg_iter`, `cg_tol`, `cg_regularization`: as for `ProjectedCGCholesky`.
    - `craig_tol`: the relative residual at which a CRAIG solve stops. A projection
        takes two solves, the second refining the first down to rounding level at most.
    - `craig_max_iter`: the most steps in one CRAIG solve.
    """

    craig_tol: float = eqx.field(static=True, default=1e-10)
    craig_max_iter: int = eqx.field(static=True, default=200)

    def __check_init__(self) -> None:
        check_number("craig_tol", self.craig_tol, below=1)
        check_count("craig_max_iter", self.craig_max_iter)

    def build_projection_context(self, system: WorkingSetSystem) -> ProjectionContext:
        scaled = ScaledSystem.of(system)
        return craig_projection(scaled, self.craig_tol, self.craig_max_iter)


class HRInexactSTCG(AbstractInnerSolver):
    """Heinkenschloss and Ridzal's CG, which tolerates an inexact projector.

    It keeps two vectors for each step to make all directions conjugate, so it also
    needs fewer steps on ill-conditioned systems. It reports `projected_grad_norm`:
    the norm of the Lagrangian's gradient at the shortest feasible step, with
    least-squares multipliers.

    **Arguments:**

    - `inner`: the `ProjectedCGCholesky` or `ProjectedCGCraig` that projects.
    - `max_cg_iter`, `cg_tol`, `cg_regularization`: as for `ProjectedCGCholesky`. Any
        left unset is taken from `inner`. The last resort for `max_cg_iter` is 100.
    """

    inner: AbstractInnerSolver = eqx.field(default_factory=ProjectedCGCholesky)
    max_cg_iter: int | None = eqx.field(static=True, default=None)
    cg_tol: float | None = eqx.field(static=True, default=None)
    cg_regularization: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        _check_cg_settings(self.max_cg_iter, self.cg_tol, self.cg_regularization)
        if not isinstance(self.inner, AbstractInnerSolver):
            raise TypeError(f"`inner` must be an inner solver, not {self.inner!r}.")
        if not hasattr(self.inner, "build_projection_context"):
            raise NotImplementedError(
                f"`inner` needs a projector, but `{type(self.inner).__name__}` has no "
                "`build_projection_context`. Use `ProjectedCGCholesky()` or "
                "`ProjectedCGCraig()`."
            )

    def _setting(self, name: str, default: float):
        return _first_set(getattr(self, name), getattr(self.inner, name, None), default)

    def solve(
        self,
        system: WorkingSetSystem,
        precond_fn: Preconditioner | None = None,
        adaptive_tol: Scalar | None = None,
    ) -> InnerSolveResult:
        stopping = Stopping(
            _first_set(adaptive_tol, self._setting("cg_tol", _CG_TOL)),
            self._setting("max_cg_iter", _MAX_STCG_ITER),
            self._setting("cg_regularization", _rounding_curvature(system)),
        )
        context = self.inner.build_projection_context(system)  # pyright: ignore
        result, final = _run(inexact_stcg, context, precond_fn, stopping)
        gradient = context.scaled.unscaled_gradient(final.first_projected)
        # If the first iteration broke down, `first_projected` is still zero, which the
        # caller would take for stationarity. The whole gradient is reported instead.
        gradient = jnp.where(final.iterations > 0, gradient, system.gradient)
        return dataclasses.replace(result, projected_grad_norm=norm(gradient))
