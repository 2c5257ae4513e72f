"""The KKT residuals of any point."""

from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._common.arrays import epsilon, max_abs, positive_or
from .._common.config import QPConfig
from .._kkt.direct import DirectSolver
from .._linalg.matrices import LowRankSymmetric
from .._problem.problem import Point, Problem
from .._qp.elastic.block_pivoting import BlockPivoting, admissible
from .._qp.elastic.hybrid import solve_subproblem
from .._qp.elastic.problem import Pair, Subproblem, as_working_set
from .._solver.slsqp import SLSQP, pose
from .._solver.stats import optimum_stats
from .._sqp.optimality import KKTTest


class KKTResiduals(eqx.Module):
    """What `kkt_residuals` returns. Norms are max norms, in the caller's units.

    **Attributes:**

    - `stationarity`: of the Lagrangian's gradient.
    - `feasibility`: of the violations of the constraints and bounds.
    - `complementarity`: of each inequality's or bound's slack times its multiplier.
    - `satisfied`: whether `feasibility` is within the solver's `atol`, and the other
        two within `rtol` max(1, |grad f|). A solve also applies a test without units.
    - `objective`, `multipliers_eq`, `multipliers_ineq`, `multipliers_lower`,
        `multipliers_upper`: as in `sol.stats`.
    """

    stationarity: Float[Array, "..."]
    feasibility: Float[Array, "..."]
    complementarity: Float[Array, "..."]
    satisfied: Bool[Array, "..."]
    objective: Float[Array, "..."]
    multipliers_eq: PyTree
    multipliers_ineq: PyTree
    multipliers_lower: PyTree
    multipliers_upper: PyTree


@eqx.filter_jit
def kkt_residuals(
    fn: Callable,
    solver: SLSQP,
    x: PyTree,
    args: PyTree = None,
    *,
    has_aux: bool = False,
) -> KKTResiduals:
    """How nearly `x` meets the KKT conditions, wherever it came from.

    The functions are evaluated once, at `x` itself even if it is outside the bounds.
    The multipliers are fitted, with the right signs. It works under `jit` and `vmap`.

    **Arguments:**

    - `fn`, `args`, `has_aux`: as for `optimistix.minimise`.
    - `solver`: an `SLSQP`, for its constraints, bounds, derivatives and tolerances.
    - `x`: the point.
    """
    problem, flat = pose(solver, fn, x, args, has_aux)
    point = problem.evaluate(flat)
    slack = jnp.where(problem.is_equality, 0, jnp.maximum(point.c, 0))
    below = jnp.maximum(flat - problem.lower, 0)
    above = jnp.maximum(problem.upper - flat, 0)
    multipliers = _fit_multipliers(problem, point, slack, below, above)

    # A bound takes as much of the force as leaves the two residuals equal.
    force = point.gradient - point.jacobian.rmv(multipliers)
    gap = jnp.where(force > 0, below, above)
    held = jnp.where(gap < 1, force / (1 + gap), 0)
    outside = jnp.maximum(problem.lower - flat, flat - problem.upper)
    stationarity = max_abs(force - held)
    feasibility = jnp.maximum(
        max_abs(problem.breach(point.c)), jnp.max(outside, initial=0.0)
    )
    complementarity = jnp.maximum(
        max_abs(multipliers * slack), max_abs(held * jnp.minimum(gap, 1))
    )

    rtol, atol = KKTTest(solver.rtol, solver.atol).tolerances(flat)
    allowed = rtol * jnp.maximum(max_abs(point.gradient), 1)
    small = jnp.maximum(stationarity, complementarity) <= allowed
    lower, upper = jnp.maximum(held, 0), jnp.maximum(-held, 0)
    found = KKTResiduals(
        stationarity,
        feasibility,
        complementarity,
        small & (feasibility <= atol) & point.is_finite(),
        **optimum_stats(problem, point.f, multipliers, lower, upper),
    )
    return eqxi.nondifferentiable(
        found, msg="`kkt_residuals` cannot be differentiated."
    )


def _fit_multipliers(
    problem: Problem,
    point: Point,
    slack: Float[Array, " m"],
    below: Float[Array, " n"],
    above: Float[Array, " n"],
) -> Float[Array, " m"]:
    """The multipliers of the steepest feasible descent, which minimise
    |grad L|^2 / 2 + slope * (slacks . multipliers). The slope makes the fit ignore the
    units of f, and gives no multiplier to a row that a unit step could not reach."""
    x, eps = point.x, epsilon(point.x)
    slope, ones = positive_or(max_abs(point.gradient), 1.0), jnp.ones_like(x)
    none = jnp.zeros((0, 0), x.dtype)
    unit = slope * x.size / positive_or(point.jacobian.abs_mv(ones), 1.0)
    cap = jnp.full_like(slack, jnp.inf)
    qp = Subproblem(
        LowRankSymmetric(slope * ones, jnp.zeros((0, x.size), x.dtype), none, none),
        point.jacobian,
        point.gradient,
        slack,
        centre=jnp.zeros_like(slack),
        softness=eps * slope * x.size / unit**2,
        lower=Pair(-below, jnp.where(problem.is_equality, -cap, 0)),
        upper=Pair(above, cap),
        unit=Pair(ones, unit),
        energy=slope * x.size,
    )
    near = eps**0.5
    guess = Pair(
        as_working_set(below < near, above < near), -(slack > near).astype(jnp.int8)
    )
    pivoting = BlockPivoting(QPConfig(), True, DirectSolver().solve, 1e-4)
    return solve_subproblem(qp, admissible(qp, guess), pivoting).multipliers
