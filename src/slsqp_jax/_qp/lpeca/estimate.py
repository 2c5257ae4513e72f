"""The arithmetic of LPEC-A: a distance to the solution, and a threshold made of it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._common.arrays import Flag, Scalar, count
from ..._common.control import only_if
from ..._linalg.matrices import AbstractJacobian


class Linearisation(eqx.Module):
    """First-order data at x. The first `m_eq` constraints are equalities.

    `to_lower` is x - lower and `to_upper` is upper - x, infinite where there is no
    bound.
    """

    gradient: Float[Array, " n"]
    jacobian: AbstractJacobian
    values: Float[Array, " m"]
    to_lower: Float[Array, " n"]
    to_upper: Float[Array, " n"]
    m_eq: int = eqx.field(static=True)

    @property
    def slacks(self) -> Float[Array, " inequalities"]:
        """The value of every inequality: constraints, lower bounds, upper bounds."""
        return jnp.concatenate([self.values[self.m_eq :], self.to_lower, self.to_upper])


class Multipliers(NamedTuple):
    """For L = f - constraints . c - lower . (x - l) - upper . (u - x)."""

    constraints: Array
    lower: Array
    upper: Array


class Prediction(NamedTuple):
    """The inequalities and the bounds that are expected to be active.

    `rows` has an entry for each row of the Jacobian, false on the equalities. All three
    masks are false unless `valid`. `capped` says that the size cap removed some.
    """

    rows: Bool[Array, " m"]
    at_lower: Bool[Array, " n"]
    at_upper: Bool[Array, " n"]
    valid: Flag
    capped: Flag
    rho_bar: Scalar


def proximity(point: Linearisation, multipliers: Multipliers) -> Scalar:
    """rho_bar: the 1-norm of the KKT residual, with sqrt(c lam) for complementarity.

    An inequality's multiplier counts as zero if it is negative or has no bound.
    """
    n, m_eq, slacks = point.gradient.size, point.m_eq, point.slacks
    signed = jnp.concatenate(
        [multipliers.constraints[m_eq:], multipliers.lower, multipliers.upper]
    )
    exists = slacks != jnp.inf
    signed = jnp.where(exists, jnp.maximum(signed, 0), 0)
    inequality, lower, upper = jnp.split(signed, [signed.size - 2 * n, signed.size - n])
    lam = jnp.concatenate([multipliers.constraints[:m_eq], inequality])
    stationarity = point.gradient - point.jacobian.rmv(lam) - lower + upper
    gaps = jnp.sqrt(jnp.where(exists & (slacks > 0), slacks, 0) * signed)
    return (
        jnp.sum(jnp.abs(stationarity))
        + jnp.sum(jnp.abs(point.values[:m_eq]))
        + jnp.sum(gaps + jnp.maximum(-slacks, 0))
    )


def threshold_test(
    point: Linearisation,
    rho_bar: Scalar,
    sigma: float,
    beta: float | None,
    trust_threshold: float,
) -> Prediction:
    """Predict the inequalities whose value is at most (beta rho_bar)^sigma."""
    n, m = point.gradient.size, point.values.size
    m_eq, slacks = point.m_eq, point.slacks
    if beta is None:
        size = n + m_eq + count(slacks != jnp.inf)
        scaled = rho_bar / size.astype(rho_bar.dtype)
    else:
        scaled = beta * rho_bar
    valid = (rho_bar <= trust_threshold) & jnp.isfinite(rho_bar)
    # A variable can be held at only one of its bounds: the nearer.
    lower_is_nearer = point.to_lower <= point.to_upper
    eligible = jnp.concatenate(
        [jnp.ones(m - m_eq, bool), lower_is_nearer, ~lower_is_nearer]
    )
    predicted = valid & eligible & (slacks <= scaled**sigma)

    # The size cap leaves the working set at least one degree of freedom.
    max_predicted = max(n - m_eq - 1, 0)
    capped = count(predicted) > max_predicted

    def smallest() -> Array:
        order = jnp.argsort(jnp.where(predicted, slacks, jnp.inf))
        return jnp.zeros_like(predicted).at[order[:max_predicted]].set(True)

    predicted = only_if(capped, smallest, predicted)
    active, at_lower, at_upper = jnp.split(predicted, [m - m_eq, m - m_eq + n])
    active = jnp.concatenate([jnp.zeros(m_eq, bool), active])
    return Prediction(active, at_lower, at_upper, valid, capped, rho_bar)
