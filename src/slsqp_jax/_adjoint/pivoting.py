"""Changing the working set until a solution of its equations meets every constraint.

The same rules serve the solution itself and its derivative in one direction: each is
the minimum of a quadratic program.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._common.arrays import Count, Flag, max_abs, positive_or, select
from .equations import KKTMatrix, Linearisation, Mask, Stacked, Vector, stack, unstack
from .null_space import Factors
from .tolerances import rate_tolerance

# Block pivots settle in a few passes or else cycle. After this many, one constraint
# changes at a time, by Murty's least-index rule.
_BLOCK_PIVOTS = 8


class WorkingSet(NamedTuple):
    members: Mask
    multipliers: Stacked


def null_vector(
    linear: Linearisation, weights: Stacked, fitted: Stacked, sizes: Vector
) -> Stacked:
    """A change of multipliers y with A'y = 0: `weights`, less the multipliers `fitted`
    to A'weights, and with rounding errors set to zero."""
    y, terms = weights - fitted, positive_or(linear.abs_mv(sizes), 1.0)
    noise = rate_tolerance(y) * max_abs(weights * terms)
    return jnp.where(jnp.abs(y) * terms > noise, y, 0)


def dual_ray(factors: Factors, residuals: Stacked, sizes: Vector) -> Stacked:
    """The null vector along which `residuals` make the dual function rise."""
    linear = factors.matrix.linear
    terms = positive_or(linear.abs_mv(sizes), 1.0)
    weights = -residuals / terms / terms
    return null_vector(linear, weights, factors.multipliers(linear.rmv(weights)), sizes)


def ratio_test(matrix: KKTMatrix, ray: Stacked) -> tuple[WorkingSet, Flag]:
    """Move the multipliers along `ray` until one vanishes, and drop its constraint.
    The flag is whether any does."""
    multipliers = matrix.z.multipliers
    falling = matrix.working & matrix.inequality & (ray < 0)
    lengths = jnp.where(falling, jnp.maximum(multipliers, 0) / -ray, jnp.inf)
    blocked = jnp.any(falling)
    leaving = jnp.arange(ray.size) == jnp.argmin(lengths)
    moved = multipliers + jnp.where(blocked, jnp.min(lengths), 0) * ray
    members = (matrix.working | (ray > 0)) & ~leaving
    return _consistent(matrix, members, moved), blocked


def pivot(
    matrix: KKTMatrix, exchanged: Mask, ray: Stacked, pivots: Count
) -> WorkingSet:
    """The next working set. Inconsistent members are resolved first, along `ray`; if
    none can leave, the constraints marked `exchanged` enter or leave."""
    exchanged = exchanged & (matrix.working | ~matrix.equal_bounds)
    first = jnp.arange(exchanged.size) == jnp.argmax(exchanged)
    members = matrix.working ^ (exchanged & (first | (pivots < _BLOCK_PIVOTS)))
    resolved, blocked = ratio_test(matrix, ray)
    return select(blocked, resolved, _consistent(matrix, members, matrix.z.multipliers))


def _consistent(matrix: KKTMatrix, members: Mask, multipliers: Stacked) -> WorkingSet:
    """A variable between equal bounds is always held by exactly one of them."""
    n = matrix.z.x.size
    general, lower, upper = unstack(members, n)
    was_lower = unstack(matrix.working, n)[1]
    equal = unstack(matrix.equal_bounds, n)[1]
    lower = jnp.where(equal, jnp.where(was_lower, lower, ~upper), lower)
    members = stack(general, lower, (upper | equal) & ~lower)
    return WorkingSet(members, jnp.where(members, multipliers, 0))
