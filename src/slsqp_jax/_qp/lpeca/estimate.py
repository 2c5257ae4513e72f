"""The arithmetic of LPEC-A: a distance to the solution, and a threshold made of it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._common.arrays import Flag, Scalar, count
from ..._common.control import only_if
from ..._linalg.matrices import AbstractJacobian


class Point(eqx.Module):
    """First-order data at x. The first `n_eq` rows are equalities.

    `to_lower` is x - lower and `to_upper` is upper - x, infinite where there is no
    bound.
    """

    gradient: Float[Array, " n"]
    jacobian: AbstractJacobian
    values: Float[Array, " m"]
    to_lower: Float[Array, " n"]
    to_upper: Float[Array, " n"]
    n_eq: int = eqx.field(static=True)

    @property
    def slacks(self) -> Float[Array, " inequalities"]:
        """The value of every inequality: rows, then lower bounds, then upper."""
        return jnp.concatenate([self.values[self.n_eq :], self.to_lower, self.to_upper])


class Multipliers(NamedTuple):
    """For L = f - rows . c - lower . (x - l) - upper . (u - x)."""

    rows: Array
    lower: Array
    upper: Array


class Prediction(NamedTuple):
    """The inequality rows and the bounds that are expected to be active.

    `rows` has an entry for every row, false on the equalities. All three masks are
    false unless `valid`. `capped` says that the size cap removed some entries.
    """

    rows: Bool[Array, " m"]
    at_lower: Bool[Array, " n"]
    at_upper: Bool[Array, " n"]
    valid: Flag
    capped: Flag
    rho_bar: Scalar


def proximity(point: Point, multipliers: Multipliers) -> Scalar:
    """rho_bar: the 1-norm of the KKT residual, with sqrt(c lam) for complementarity.

    An inequality's multiplier counts as zero if it is negative or has no bound.
    """
    n, n_eq, slacks = point.gradient.size, point.n_eq, point.slacks
    signed = jnp.concatenate(
        [multipliers.rows[n_eq:], multipliers.lower, multipliers.upper]
    )
    exists = slacks != jnp.inf
    signed = jnp.where(exists, jnp.maximum(signed, 0), 0)
    inequality, lower, upper = jnp.split(signed, [signed.size - 2 * n, signed.size - n])
    rows = jnp.concatenate([multipliers.rows[:n_eq], inequality])
    stationarity = point.gradient - point.jacobian.rmv(rows) - lower + upper
    gaps = jnp.sqrt(jnp.where(exists & (slacks > 0), slacks, 0) * signed)
    return (
        jnp.sum(jnp.abs(stationarity))
        + jnp.sum(jnp.abs(point.values[:n_eq]))
        + jnp.sum(gaps + jnp.maximum(-slacks, 0))
    )


def threshold_test(
    point: Point,
    rho_bar: Scalar,
    sigma: float,
    beta: float | None,
    trust_threshold: float,
) -> Prediction:
    """Predict the inequalities whose value is at most (beta rho_bar)^sigma."""
    n, m = point.gradient.size, point.values.size
    n_eq, slacks = point.n_eq, point.slacks
    if beta is None:
        size = n + n_eq + count(slacks != jnp.inf)
        scaled = rho_bar / size.astype(rho_bar.dtype)
    else:
        scaled = beta * rho_bar
    valid = (rho_bar <= trust_threshold) & jnp.isfinite(rho_bar)
    # A variable can be held at only one of its bounds: the nearer.
    lower_is_nearer = point.to_lower <= point.to_upper
    eligible = jnp.concatenate(
        [jnp.ones(m - n_eq, bool), lower_is_nearer, ~lower_is_nearer]
    )
    predicted = valid & eligible & (slacks <= scaled**sigma)

    room = max(n - n_eq - 1, 0)
    capped = count(predicted) > room

    def smallest() -> Array:
        order = jnp.argsort(jnp.where(predicted, slacks, jnp.inf))
        return jnp.zeros_like(predicted).at[order[:room]].set(True)

    predicted = only_if(capped, smallest, predicted)
    rows, at_lower, at_upper = jnp.split(predicted, [m - n_eq, m - n_eq + n])
    rows = jnp.concatenate([jnp.zeros(n_eq, bool), rows])
    return Prediction(rows, at_lower, at_upper, valid, capped, rho_bar)
