"""The optimality conditions on a fixed active set, as equations to differentiate.

The unknowns are x, the multipliers of the rows, and those of the bounds. Whatever is
inactive has the equation multiplier = 0, so no shape depends on the active set, and
the signs make the Jacobian of the equations symmetric.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.matrices import Jacobian
from .._problem.problem import Problem
from .._sqp.optimality import Residuals


class Unknowns(NamedTuple):
    """A primal-dual point, a change in one, or the residuals of its equations."""

    x: Float[Array, " n"]
    rows: Float[Array, " m"]
    bounds: Float[Array, " n"]


class ActiveSet(eqx.Module):
    """The equalities, and every inequality and bound whose multiplier is not zero."""

    rows: Bool[Array, " m"]
    lower: Bool[Array, " n"]
    upper: Bool[Array, " n"]

    @classmethod
    def of(cls, problem: Problem, residuals: Residuals) -> "ActiveSet":
        upper = residuals.bound_multipliers < 0
        pinned = (problem.lower == problem.upper) & ~upper
        rows = problem.is_equality | (residuals.multipliers != 0)
        return cls(rows, (residuals.bound_multipliers > 0) | pinned, upper)

    @property
    def fixed(self) -> Bool[Array, " n"]:
        return self.lower | self.upper


def residual(problem: Problem, active: ActiveSet, z: Unknowns) -> Unknowns:
    """The equations at `z`, whose inactive multipliers must be zero."""
    c = jnp.concatenate([problem.eq.value(z.x), problem.ineq.value(z.x)])
    bound = jnp.where(active.lower, problem.lower, problem.upper)
    return Unknowns(
        problem.lagrangian_gradient(z.x, z.rows) - z.bounds,
        jnp.where(active.rows, -c, 0),
        jnp.where(active.fixed, bound - z.x, 0),
    )


class KKTMatrix(eqx.Module):
    """The Jacobian of the equations at `z`, through the caller's derivatives if any."""

    problem: Problem
    active: ActiveSet
    z: Unknowns
    jacobian: Jacobian

    @classmethod
    def at(cls, problem: Problem, active: ActiveSet, z: Unknowns) -> "KKTMatrix":
        return cls(problem, active, z, problem.evaluate(z.x).jacobian)

    def hessian_mv(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.problem.lagrangian_hvp(self.z.x, self.z.rows, v)

    def mv(self, v: Unknowns) -> Unknowns:
        rows, fixed = self.active.rows, self.active.fixed
        held = self.jacobian.rmv(jnp.where(rows, v.rows, 0))
        return Unknowns(
            self.hessian_mv(v.x) - held - jnp.where(fixed, v.bounds, 0),
            -jnp.where(rows, self.jacobian.mv(v.x), v.rows),
            -jnp.where(fixed, v.x, v.bounds),
        )
