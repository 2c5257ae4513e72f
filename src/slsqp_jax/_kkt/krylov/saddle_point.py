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


class _RangeSpace(NamedTuple):
    """For a preconditioner M: the inverse of S = C M C', and the product with M C'."""

    schur_solve: Operator
    lift: Operator


def _range_space(
    scaled: ScaledSystem, precond_fn: Preconditioner | None
) -> _RangeSpace:
    if precond_fn is None or scaled.give.size == 0:
        return _RangeSpace(cholesky_solver(scaled.gram()), scaled.rows_rmv)
    precondition = scaled.preconditioner(precond_fn)
    identity = jnp.eye(scaled.give.size, dtype=scaled.give.dtype)
    lifted = jax.vmap(lambda y: precondition(scaled.rows_rmv(y)))(identity)
    schur = jax.vmap(scaled.rows_mv)(lifted)
    # M can lengthen the rows until the rounding in S outgrows their softness.
    schur = schur + jnp.diag(scaled.least_softness * jnp.diagonal(schur))
    return _RangeSpace(cholesky_solver(schur), lambda y: matmul(y, lifted))


def _is_convex_along(scaled: ScaledSystem, tangent: Array, z: Array) -> Flag:
    """Whether the curvature along `tangent`, a part of z, is not clearly negative."""
    return dot(tangent, scaled.hessian_mv(tangent)) >= -epsilon(z) * dot(z, z)


class MinresQLPSolver(AbstractInnerSolver):
    """MINRES-QLP on the whole saddle-point system, followed by a return to the rows.

    The preconditioner is block diagonal: M, which is `precond_fn` or the inverse of the
    Hessian's diagonal, and the inverse of A M A'. If M inverts the Hessian, three steps
    solve the system. A singular system gets its shortest solution in that metric.

    The matrix is indefinite by design, so negative curvature is harder to see than for
    CG. With no active row the iteration stops where it meets some. Otherwise the
    curvature is tested along the finished step; if negative, the shortest feasible step
    is returned. Either way `converged` is false.

    An `adaptive_tol` does not loosen `tol`: this residual mixes stationarity with
    feasibility, and only the first may be inexact.

    **Arguments:**

    - `max_iter`: the most Lanczos steps.
    - `tol`: the relative residual to reach, raised to what the dtype can deliver.
    - `proj_refine_max_iter`: the most rounds spent moving the step back onto the rows.
    - `proj_refine_atol`: these end once the norm of the rows' residual is at most this,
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
        z, y, rounds = self._return_to_rows(scaled, range_space, z, y)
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
            proj_residual=norm(scaled.row_values(scaled.rhs - scaled.rows_mv(z))),
        )

    def _solve_saddle_point(
        self,
        scaled: ScaledSystem,
        range_space: _RangeSpace,
        precond_fn: Preconditioner | None,
    ) -> tuple[Array, Array, Flag]:
        """Solve [H, -A'; -A, -give^2] (x, y) = -(g, b), and return z, y and success."""
        precondition = scaled.preconditioner(precond_fn)

        def with_slacks(unknowns: Array) -> tuple[Array, Array]:
            x, y = scaled.split(unknowns)
            return jnp.concatenate([x, scaled.give * y]), y

        def stack(top: Array, bottom: Array) -> Array:
            return jnp.concatenate([scaled.split(top)[0], bottom])

        def mv(unknowns: Array) -> Array:
            z, y = with_slacks(unknowns)
            return stack(scaled.hessian_mv(z) - scaled.rows_rmv(y), -scaled.rows_mv(z))

        def block_diagonal(r: Array) -> Array:
            return stack(precondition(r), range_space.schur_solve(scaled.split(r)[1]))

        rhs = -stack(scaled.gradient, scaled.rhs)
        no_rows = ~jnp.any(scaled.system.active)
        result = minres_qlp(mv, rhs, block_diagonal, self.tol, self.max_iter, no_rows)
        return *with_slacks(result.x), result.converged

    def _return_to_rows(
        self, scaled: ScaledSystem, range_space: _RangeSpace, z: Array, y: Array
    ) -> tuple[Array, Array, Count]:
        """Refine z by the least change, in the metric of M, that satisfies the rows."""
        rtol = max(self.proj_refine_rtol, 4 * epsilon(z))

        def unfinished(state: tuple[Array, Array, Array, Count]) -> Flag:
            z, _, residual, rounds = state
            return (
                (norm(residual) > rtol * (norm(z) + norm(scaled.rhs)))
                & (norm(scaled.row_values(residual)) > self.proj_refine_atol)
                & (rounds < self.proj_refine_max_iter)
            )

        def refine(state: tuple[Array, Array, Array, Count]) -> tuple:
            z, y, residual, rounds = state
            change = range_space.schur_solve(residual)
            z = z + range_space.lift(change)
            return z, y + change, scaled.rhs - scaled.rows_mv(z), rounds + 1

        start = (z, y, scaled.rhs - scaled.rows_mv(z), jnp.int32(0))
        z, y, _, rounds = jax.lax.while_loop(unfinished, refine, start)
        return z, y, rounds
