"""The inner solver that finds the step and the multipliers together, by MINRES-QLP."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import Count, Flag, Scalar, dot, epsilon, matmul, norm, select
from ..._common.checks import check_count, check_number
from ..system import (
    AbstractInnerSolver,
    InnerSolveResult,
    Preconditioner,
    WorkingSetSystem,
)
from .minres_qlp import minres_qlp
from .scaled import Operator, ScaledSystem, cholesky_solver

# Computing C z - b commits a few roundings, so refinement cannot be seen to take the
# relative residual below this many machine epsilons.
_RESIDUAL_ROUNDING = 4


class _RangeSpace(NamedTuple):
    """For a preconditioner M: the inverse of S = C M C', and the product with M C'."""

    schur_solve: Operator
    lift: Operator


def _range_space(
    scaled: ScaledSystem, precond_fn: Preconditioner | None
) -> _RangeSpace:
    if precond_fn is None or scaled.delta.size == 0:
        return _RangeSpace(cholesky_solver(scaled.gram()), scaled.constraints_rmv)
    precondition = scaled.preconditioner(precond_fn)
    identity = jnp.eye(scaled.delta.size, dtype=scaled.delta.dtype)
    lifted = jax.vmap(lambda y: precondition(scaled.constraints_rmv(y)))(identity)
    schur = jax.vmap(scaled.constraints_mv)(lifted)
    # The regularisation in C covers the rounding of C C', whose diagonal is one. S can
    # have a far larger one, so it is regularised again relative to its own diagonal.
    schur = schur + jnp.diag(scaled.min_regularisation * jnp.diagonal(schur))
    return _RangeSpace(cholesky_solver(schur), lambda y: matmul(y, lifted))


def _is_convex_along(scaled: ScaledSystem, tangent: Array, z: Array) -> Flag:
    """Whether the curvature along `tangent`, a part of z, is not clearly negative."""
    return dot(tangent, scaled.hessian_mv(tangent)) >= -epsilon(z) * dot(z, z)


class MinresQLPSolver(AbstractInnerSolver):
    """MINRES-QLP on the saddle-point system, and then projection onto the constraints.

    The preconditioner is block diagonal: M, which is `precond_fn` or the inverse of the
    Hessian's diagonal, and the inverse of A M A'. If M inverts the Hessian, three steps
    solve the system. A singular system gets its shortest solution in that metric.

    The matrix is indefinite by design, so negative curvature is harder to see than for
    CG. With no active constraint the iteration stops where it meets some. Otherwise the
    curvature is tested along the finished step; if negative, the shortest feasible step
    is returned. Either way `converged` is false.

    An `adaptive_tol` does not loosen `tol`: this residual mixes stationarity with
    feasibility, and only the first may be inexact.

    **Arguments:**

    - `max_iter`: the most Lanczos steps.
    - `tol`: the relative residual to reach, raised to what the dtype can deliver.
    - `proj_refine_max_iter`: the most rounds of refinement of that projection.
    - `proj_refine_atol`: these end once the constraint residual's norm is at most this,
    - `proj_refine_rtol`: or at most this fraction of the terms that it sums.
    """

    max_iter: int = eqx.field(static=True, default=500)
    tol: float = eqx.field(static=True, default=1e-10)
    proj_refine_max_iter: int = eqx.field(static=True, default=3)
    proj_refine_atol: float = eqx.field(static=True, default=0.0)
    proj_refine_rtol: float = eqx.field(static=True, default=1e-14)

    def __check_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol, below=1)
        check_count("proj_refine_max_iter", self.proj_refine_max_iter, least=0)
        check_number("proj_refine_atol", self.proj_refine_atol)
        check_number("proj_refine_rtol", self.proj_refine_rtol)

    def solve(
        self,
        system: WorkingSetSystem,
        precond_fn: Preconditioner | None = None,
        adaptive_tol: Scalar | None = None,
    ) -> InnerSolveResult:
        scaled = ScaledSystem.of(system)
        range_space = _range_space(scaled, precond_fn)
        z, y, converged = self._solve_saddle_point(scaled, range_space, precond_fn)
        z, y, rounds = self._refine_feasibility(scaled, range_space, z, y)
        if system.active.size > 0:
            y_normal = range_space.schur_solve(scaled.rhs)
            normal = range_space.lift(y_normal)
            convex = _is_convex_along(scaled, z - normal, z)
            z, y = select(convex, (z, y), (normal, y_normal))
            converged = converged & convex
        return InnerSolveResult(
            scaled.step(z),
            scaled.multipliers(y),
            converged,
            n_proj_refinements=rounds,
            proj_residual=norm(
                scaled.unscaled_residual(scaled.rhs - scaled.constraints_mv(z))
            ),
        )

    def _solve_saddle_point(
        self,
        scaled: ScaledSystem,
        range_space: _RangeSpace,
        precond_fn: Preconditioner | None,
    ) -> tuple[Array, Array, Flag]:
        """Solve [H, -A'; -A, -delta^2] (x, y) = -(g, b). Returns z, y and success."""
        precondition = scaled.preconditioner(precond_fn)

        def with_slacks(unknowns: Array) -> tuple[Array, Array]:
            x, y = scaled.split(unknowns)
            return jnp.concatenate([x, scaled.delta * y]), y

        def stack(top: Array, bottom: Array) -> Array:
            return jnp.concatenate([scaled.split(top)[0], bottom])

        def mv(unknowns: Array) -> Array:
            z, y = with_slacks(unknowns)
            return stack(
                scaled.hessian_mv(z) - scaled.constraints_rmv(y),
                -scaled.constraints_mv(z),
            )

        def block_diagonal(r: Array) -> Array:
            return stack(precondition(r), range_space.schur_solve(scaled.split(r)[1]))

        rhs = -stack(scaled.gradient, scaled.rhs)
        unconstrained = ~jnp.any(scaled.system.active)
        result = minres_qlp(
            mv, rhs, block_diagonal, self.tol, self.max_iter, unconstrained
        )
        return *with_slacks(result.x), result.converged

    def _refine_feasibility(
        self, scaled: ScaledSystem, range_space: _RangeSpace, z: Array, y: Array
    ) -> tuple[Array, Array, Count]:
        """Refine z by the least change, in the metric of M, that makes it feasible."""
        rtol = max(self.proj_refine_rtol, _RESIDUAL_ROUNDING * epsilon(z))

        def unfinished(state: tuple[Array, Array, Array, Count]) -> Flag:
            z, _, residual, rounds = state
            return (
                (norm(residual) > rtol * (norm(z) + norm(scaled.rhs)))
                & (norm(scaled.unscaled_residual(residual)) > self.proj_refine_atol)
                & (rounds < self.proj_refine_max_iter)
            )

        def refine(state: tuple[Array, Array, Array, Count]) -> tuple:
            z, y, residual, rounds = state
            change = range_space.schur_solve(residual)
            z = z + range_space.lift(change)
            return z, y + change, scaled.rhs - scaled.constraints_mv(z), rounds + 1

        start = (z, y, scaled.rhs - scaled.constraints_mv(z), jnp.int32(0))
        z, y, _, rounds = jax.lax.while_loop(unfinished, refine, start)
        return z, y, rounds
