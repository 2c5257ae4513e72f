"""The local model at an iterate: its subproblem and its merit function."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import Scalar, dot, epsilon, max_abs, positive_or
from ._matrices import Explicit
from ._merit.penalty import PenaltyMerit
from ._problem import Point, Problem
from ._qp.subproblem import Pair, Subproblem
from ._restoration import Restoration
from ._scaling import Sizes


def first_curvature(point: Point, reach: Float[Array, " n"]) -> Float[Array, " n"]:
    """The diagonal whose steepest-descent step moves no variable beyond its reach."""
    return positive_or(max_abs(point.gradient * reach), 1.0) / reach**2


def make_subproblem(
    problem: Problem,
    point: Point,
    sizes: Sizes,
    hessian: Explicit,
    multipliers: Float[Array, " m"],
    restoration: Restoration,
    proximal: Scalar,
) -> Subproblem:
    """The SQP subproblem, or the least-squares one while restoring feasibility.
    `proximal` is the relative weight that stabilises the equality multipliers."""
    restoring, eps = restoration.active, epsilon(point.x)
    gradient = jnp.where(restoring, 0, point.gradient)
    slope = dot(jnp.abs(gradient), sizes.x)
    stiffness = dot(hessian.scale(), sizes.x**2)
    energy = slope + stiffness
    # A row with no gradient can only be weighed by its value.
    rows = positive_or(jnp.maximum(sizes.rows, eps**0.5 * jnp.abs(point.c)), 1.0)
    unit = energy / rows

    give = jnp.maximum(jnp.where(problem.is_equality, proximal, 0), eps)
    cap = jnp.where(restoring, jnp.inf, 1e4 * unit)
    # At a degenerate point, multipliers that were once huge would otherwise stay so.
    centre = jnp.clip(multipliers, -10 * unit, 10 * unit)
    return Subproblem(
        hessian,
        point.jacobian,
        gradient,
        point.c,
        centre=jnp.where(restoring, 0, centre),
        softness=jnp.where(restoring, 1 / restoration.weights, give * rows / unit),
        lower=Pair(problem.lower - point.x, jnp.where(problem.is_equality, -cap, 0)),
        upper=Pair(problem.upper - point.x, cap),
        unit=Pair(sizes.x, unit),
        energy=energy,
    )


def make_merit(
    problem: Problem, penalty: Float[Array, " m"], restoration: Restoration
) -> PenaltyMerit:
    restoring = restoration.active
    return PenaltyMerit(
        (~restoring).astype(penalty.dtype),
        jnp.where(restoring, 0, penalty),
        jnp.where(restoring, restoration.weights, 0),
        problem.is_equality,
    )
