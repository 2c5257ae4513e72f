"""Finding the exact solution beside the solver's, and whether it has a derivative.

A derivative taken at the solver's point would inherit its error, times the condition
number. Newton's method removes that. It also tells a regular solution, where the KKT
matrix stops changing at once, from a singular one, where it never does.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, dot, epsilon, max_abs, scatter
from .._problem.problem import Problem
from .._sqp.state import SLSQPState
from .equations import ActiveSet, KKTMatrix, Unknowns, residual
from .null_space import Factors, column_scales, resolution

_MAX_NEWTON_STEPS = 5


class Anchor(eqx.Module):
    """Where to differentiate, in what units, and whether a derivative exists there."""

    z: Unknowns
    active: ActiveSet
    columns: Float[Array, " n"]
    sizes: Float[Array, " n"]
    regular: Flag


def polish(
    problem: Problem, state: SLSQPState, solved: Flag, solver: lx.AbstractLinearSolver
) -> Anchor:
    best, sizes = state.progress.best, state.sizes.x
    active = ActiveSet.of(problem, best.residuals)
    z = Unknowns(best.x, best.residuals.multipliers, best.residuals.bound_multipliers)
    start = KKTMatrix.at(problem, active, z)
    columns = column_scales(start, sizes)

    def unsettled(carry: tuple) -> Flag:
        *_, steps, definite, settled = carry
        return definite & ~settled & (steps < _MAX_NEWTON_STEPS)

    def newton(carry: tuple) -> tuple:
        z, jacobian, steps, _, _ = carry
        factors = Factors.of(
            KKTMatrix(problem, active, z, jacobian), columns, sizes, solver
        )
        definite, soft = _softest_direction(factors, sizes)
        # A singular matrix gives no step. Waiting to know also keeps two batched LAPACK
        # calls from running at once, which can deadlock.
        error = residual(problem, active, z)
        step = factors.solve(error._replace(x=jnp.where(definite, error.x, 0)))
        x = problem.project(z.x - step.x)
        # The equations are linear in the bounds' multipliers, so those can stay.
        after = KKTMatrix.at(problem, active, z._replace(x=x, rows=z.rows - step.rows))
        definite = definite & jnp.all(jnp.isfinite(x))
        settled = _drift(factors, after, soft) <= resolution(x)
        return after.z, after.jacobian, steps + 1, definite, settled

    no_steps: Count = jnp.zeros((), jnp.int32)
    z, _, _, definite, settled = jax.lax.while_loop(
        unsettled, newton, (z, start.jacobian, no_steps, solved, jnp.array(False))
    )
    return Anchor(z, active, columns, sizes, definite & settled)


def _softest_direction(
    factors: Factors, sizes: Float[Array, " n"]
) -> tuple[Flag, Float[Array, " n"]]:
    """One step of inverse iteration: whether the reduced Hessian is clear of rounding
    error, and a direction that favours its least eigenvalues. A right-hand side that
    happens to be consistent would hide a singular matrix from CG."""
    matrix, rows = factors.matrix, factors.rows
    probe = rows.project(jnp.where(matrix.active.fixed, 0, scatter(sizes)))
    u, solved = factors.invert(probe)
    direction = factors.columns * rows.project(u)
    # The curvature of the rows can cancel that of the objective, leaving only noise.
    cancelled = dot(matrix.jacobian.abs_rmv(matrix.z.rows) / sizes, direction**2)
    noise = 16 * epsilon(u) * (dot(u, u) + cancelled)
    return solved & (dot(u, probe) >= noise), direction


def _drift(
    factors: Factors, after: KKTMatrix, soft: Float[Array, " n"]
) -> Float[Array, ""]:
    """How much a step changed the matrix, relative to its least singular values."""
    before, rows = factors.matrix, factors.rows
    bent = factors.scaled(after.hessian_mv(soft) - before.hessian_mv(soft))
    probe = factors.columns * scatter(soft)
    turned = rows.scales * (after.jacobian.mv(probe) - before.jacobian.mv(probe))
    return jnp.maximum(
        max_abs(rows.project(bent)), max_abs(turned) * max_abs(rows.inverse)
    )
