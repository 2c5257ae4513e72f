"""Two conjugate gradient iterations in the null space of the constraints.

In both, the first iteration takes the particular solution as its direction and one as
its step length. That sets up the residual without a second call of the Hessian or the
preconditioner, each of which would be compiled again. lineax's CG has three such calls,
and cannot stop at negative curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._common.arrays import Count, Flag, Scalar, dot, epsilon, matmul, norm, select
from .projection import ProjectionContext
from .scaled import Operator

# A projection leaves an error of a few roundings of its input, so no projected residual
# is asked to fall below this many machine epsilons of the vector that was projected.
_PROJECTION_ROUNDING = 4
# `inexact_stcg` restarts once conjugation changes the slope of a direction by this
# share. The exact change is zero, and at a share of one there may be no descent left.
_MAX_SLOPE_ERROR = 0.5


class Stopping(NamedTuple):
    """Stop once the projected residual has fallen by `tol`, after `max_iter` steps, or
    at a direction whose Rayleigh quotient is at most `least_curvature`."""

    tol: Scalar | float
    max_iter: int
    least_curvature: float


class Iterate(NamedTuple):
    """A feasible z, with multipliers y. `iterations` includes the one that sets up the
    residual. `breakdown` marks too little curvature, or a step that is not finite."""

    z: Array
    y: Array
    first_projected: Array  # the projected gradient at the particular solution
    iterations: Count
    converged: Flag
    breakdown: Flag

    def unfinished(self, stopping: Stopping) -> Flag:
        return (
            ~self.converged & ~self.breakdown & (self.iterations <= stopping.max_iter)
        )


def _start(context: ProjectionContext) -> Iterate:
    z, y = jnp.zeros_like(context.scaled.gradient), jnp.zeros_like(context.scaled.rhs)
    return Iterate(z, y, z, jnp.int32(0), jnp.array(False), jnp.array(False))


def _advance(
    context: ProjectionContext,
    stopping: Stopping,
    last: Iterate,
    direction: Array,
    curvature: Scalar,
    trial: tuple[Array, Array],
    residuals: tuple[Array, Array],
) -> Iterate:
    """Move to `trial` = (z, y) if the curvature allows, and test for convergence.

    `residuals` holds the residual at z before and after projection.
    """
    (z, y), (residual, projected), first = trial, residuals, last.iterations == 0
    first_projected = jnp.where(first, projected, last.first_projected)
    measure, noise = context.scaled.residual_norm, _PROJECTION_ROUNDING * epsilon(z)
    # Near a solution the residual is almost all C'y, which projection removes. Its
    # rounding error stays, and is a floor on what the projected residual can reach.
    target = jnp.maximum(
        jnp.maximum(stopping.tol, noise) * measure(first_projected),
        noise * measure(residual),
    )
    converged = measure(projected) <= target
    moved = Iterate(
        z, y, first_projected, last.iterations + 1, converged, last.breakdown
    )
    convex = curvature > stopping.least_curvature * dot(direction, direction)
    sound = (first | convex) & jnp.isfinite(norm(z) + norm(projected))
    return select(sound, moved, last._replace(breakdown=jnp.array(True)))


def projected_cg(
    context: ProjectionContext, precondition: Operator | None, stopping: Stopping
) -> Iterate:
    """Projected CG with the residual update of Gould, Hribar and Nocedal.

    Each residual is replaced by its projection, and the part removed goes to the
    multipliers, so rounding in the projector stays small beside what is left to do.
    """

    def iterate(state: tuple[Iterate, Array, Array, Scalar]) -> tuple:
        last, residual, direction, product = state
        first = last.iterations == 0
        hessian_product = context.scaled.hessian_mv(direction)
        curvature = dot(direction, hessian_product)
        length = jnp.where(first, 1, product / curvature)
        residual = residual + length * hessian_product
        projected, change = context.project(residual)
        trial = (last.z + length * direction, last.y + change)
        following = _advance(
            context, stopping, last, direction, curvature, trial, (residual, projected)
        )
        preconditioned = context.precondition(precondition, projected)
        new_product = dot(projected, preconditioned)
        direction = (
            jnp.where(first, 0, new_product / product) * direction - preconditioned
        )
        return following, projected, direction, new_product

    gradient = context.scaled.gradient
    one = jnp.ones((), gradient.dtype)
    start = (_start(context), gradient, context.particular_solution(), one)
    return jax.lax.while_loop(lambda s: s[0].unfinished(stopping), iterate, start)[0]


class _History(NamedTuple):
    """The first `size` rows hold earlier directions p, and H p / p'Hp for each."""

    directions: Array
    images: Array
    size: Count

    def with_direction(self, direction: Array, image: Array) -> "_History":
        return _History(
            self.directions.at[self.size].set(direction),
            self.images.at[self.size].set(image),
            self.size + 1,
        )

    def conjugate(self, v: Array) -> Array:
        stored = jnp.arange(len(self.images), dtype=jnp.int32) < self.size
        weights = jnp.where(stored, matmul(self.images, v), 0)
        return v - matmul(weights, self.directions)


def inexact_stcg(
    context: ProjectionContext, precondition: Operator | None, stopping: Stopping
) -> Iterate:
    """Algorithm 4.5 of Heinkenschloss and Ridzal (2014), without a trust region.

    The residual is projected only once, and each direction is made conjugate to all
    earlier ones. Every step then minimises the model over all directions so far, even
    if the projector is neither exact nor linear. Nor does that depend on where a
    direction came from, so a preconditioner does no harm.
    """
    gradient = context.scaled.gradient
    # The null space has no more dimensions than there are variables.
    memory = min(stopping.max_iter, context.scaled.column_scale.size)

    def iterate(state: tuple[Iterate, Array, Array, Array, _History]) -> tuple:
        last, residual, y_first, direction, history = state
        first = last.iterations == 0
        hessian_product = context.scaled.hessian_mv(direction)
        curvature = dot(direction, hessian_product)
        length = jnp.where(first, 1, -dot(residual, direction) / curvature)
        residual = residual + length * hessian_product
        projected, change = context.project(residual)
        trial = (last.z + length * direction, y_first + change)
        following = _advance(
            context, stopping, last, direction, curvature, trial, (residual, projected)
        )
        preconditioned = context.precondition(precondition, projected)
        history = history.with_direction(direction, hessian_product / curvature)
        direction = history.conjugate(-preconditioned)
        # Conjugation keeps the slope in exact arithmetic. Once it does not, rounding
        # has left residual along old directions, which only a restart can remove.
        slope_error = jnp.abs(
            dot(residual, direction) / dot(residual, preconditioned) + 1
        )
        restart = first | ~(slope_error < _MAX_SLOPE_ERROR) | (history.size == memory)
        direction = jnp.where(restart, -preconditioned, direction)
        history = history._replace(size=jnp.where(restart, 0, history.size))
        residual, y_first = select(first, (projected, change), (residual, y_first))
        return following, residual, y_first, direction, history

    origin = _start(context)
    empty = jnp.zeros((memory, gradient.size), gradient.dtype)
    history = _History(empty, empty, jnp.int32(0))
    start = (origin, gradient, origin.y, context.particular_solution(), history)
    return jax.lax.while_loop(lambda s: s[0].unfinished(stopping), iterate, start)[0]
