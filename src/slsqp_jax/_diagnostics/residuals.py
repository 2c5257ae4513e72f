"""The KKT residuals of any point."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._common.arrays import epsilon, max_abs, positive_or
from .._kkt.system import PrimalDual
from .._linalg.matrices import LowRankSymmetric
from .._problem.problem import Point, Problem
from .._problem.residuals import residuals_at
from .._qp.base import QuadraticProgram
from .._qp.elastic.solver import ElasticQP
from .._qp.elasticity import Elasticity
from .._qp.working_set import working_set_of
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
    # A bound within a unit takes as much of the slope as leaves stationarity and
    # complementarity equal.
    residuals, _ = residuals_at(
        problem,
        point,
        _fit_multipliers(problem, point),
        lambda gap: jnp.where(gap < 1, 1 / (1 + gap), 0),
    )
    rtol, atol = KKTTest(solver.rtol, solver.atol).tolerances(flat)
    largest = jnp.maximum(residuals.stationarity, residuals.complementarity)
    small = (largest <= rtol * residuals.slope) & (residuals.feasibility <= atol)
    held = residuals.bound_multipliers
    lower, upper = jnp.maximum(held, 0), jnp.maximum(-held, 0)
    found = KKTResiduals(
        residuals.stationarity,
        residuals.feasibility,
        residuals.complementarity,
        small & point.is_finite(),
        **optimum_stats(problem, point.f, residuals.multipliers, lower, upper),
    )
    return eqxi.nondifferentiable(
        found, msg="`kkt_residuals` cannot be differentiated."
    )


def _fit_multipliers(problem: Problem, point: Point) -> Float[Array, " m"]:
    """The multipliers of the steepest feasible descent, which minimise
    |grad L|^2 / 2 + slope * (slacks . multipliers). The slope makes the fit ignore the
    units of f, and gives no multiplier to a constraint beyond a unit step."""
    x, ones = point.x, jnp.ones_like(point.x)
    slack = jnp.where(problem.is_equality, 0, jnp.maximum(point.c, 0))
    below, above = jnp.maximum(x - problem.lower, 0), jnp.maximum(problem.upper - x, 0)
    diagonal = positive_or(max_abs(point.gradient), 1.0) * ones
    sizes = PrimalDual(ones, point.jacobian.abs_mv(ones))
    terms = Elasticity.natural(point.gradient, diagonal, 0 * slack, sizes)
    none, near = jnp.zeros((0, 0), x.dtype), epsilon(x) ** 0.5
    qp = QuadraticProgram(
        LowRankSymmetric(diagonal, jnp.zeros((0, x.size), x.dtype), none, none),
        point.gradient,
        point.jacobian,
        slack,
        -below,
        above,
        problem.m_eq,
        rounding=0 * slack,
        relaxed_steps=jnp.zeros((), jnp.int32),
        elasticity=dataclasses.replace(terms, penalty=jnp.full_like(slack, jnp.inf)),
        working_set=working_set_of(below < near, above < near, slack > near),
    )
    return ElasticQP().solve(qp).multipliers
