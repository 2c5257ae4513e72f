"""The units of a problem.

Nothing is rescaled. Every threshold in the solver is instead stated relative to the
sizes found here, so the iteration does not depend on the caller's units, results need
no conversion, and no scaled copy of the Jacobian is made.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, Scalar, max_abs, positive_or
from .problem import Point, Problem


class Sizes(eqx.Module):
    """How large things are at one point.

    - `x`: each variable, kept from vanishing by its typical size.
    - `rows`: how far each constraint moves when the variables move by `x`.
    - `terms`: the terms that each constraint sums, which set its rounding error.
    - `objective`: the most that one variable, moved by `x`, moves the objective.
    """

    x: Float[Array, " n"]
    rows: Float[Array, " m"]
    terms: Float[Array, " m"]
    objective: Scalar


class Scales(eqx.Module):
    """The typical size of each variable, and the other sizes at the start."""

    x: Float[Array, " n"]
    rows: Float[Array, " m"]
    objective: Scalar
    extent: Scalar

    def has_run_away(self, point: Point) -> Flag:
        """Whether x is beyond anything that a solution could plausibly be."""
        far = min(1e15, float(jnp.finfo(point.x.dtype).max) ** 0.3)
        return max_abs(point.x) > far * self.extent

    def at(self, point: Point) -> Sizes:
        x = jnp.maximum(jnp.abs(point.x), self.x)
        rows, terms = point.jacobian.abs_mv(x), point.jacobian.abs_mv(point.x)
        return Sizes(x, rows, terms, max_abs(point.gradient * x))


def _typical_sizes(problem: Problem, point: Point) -> Float[Array, " n"]:
    """A small start may be an accident, and so may a small derivative. A variable is
    taken to be of order one unless its value or its derivatives rule that out."""
    x, jacobian = jnp.abs(point.x), point.jacobian
    slope = jnp.abs(point.gradient)
    # The share of each function's variation that a unit move of each variable causes.
    share = jnp.maximum(
        slope / positive_or(max_abs(slope * x), jnp.inf),
        jacobian.abs_rmv(1 / positive_or(jacobian.abs_mv(x), jnp.inf)),
    )
    largest = positive_or(max_abs(x), 1.0)
    guess = jnp.clip(0.01 / share, jnp.minimum(largest, 1), largest)
    at_most = positive_or(
        jnp.minimum(1 / share, problem.upper - problem.lower), jnp.inf
    )
    return jnp.maximum(x, jnp.minimum(guess, at_most))


def initial_scales(
    problem: Problem, point: Point, automatic: bool
) -> tuple[Scales, Float[Array, " n"]]:
    """The scales, and the length of a first step that would suit each variable."""
    reach = _typical_sizes(problem, point) if automatic else jnp.ones_like(point.x)
    rows, objective = point.jacobian.abs_mv(reach), max_abs(point.gradient * reach)
    extent = jnp.maximum(jnp.max(reach), 1)
    # A distant start says nothing about the size of the answer, so it sets no floor.
    return Scales(jnp.minimum(reach, 1), rows, objective, extent), reach
