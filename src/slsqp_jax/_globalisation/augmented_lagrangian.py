"""The smooth merit function of Gill, Murray, Saunders and Wright (1986)."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Scalar, dot, max_abs, norm, positive_or
from .direction import Direction
from .merit import AbstractMerit

# A weight may fall only if it is this many times what is needed, plus the margin. The
# rule is equation 9 of the OpenSQP paper (Joshy and Hwang, 2025).
_DAMPING_THRESHOLD = 4


class AugmentedState(eqx.Module):
    """The multipliers and slacks hold their values at the start, and then their steps.
    `weights` are the penalty parameters, and `trend` is the sign of the last change in
    their norm. `margin` is OpenSQP's Delta_rho, which limits how far they may fall. It
    doubles whenever the trend reverses, so that they cannot oscillate for ever."""

    weights: Float[Array, " m"]
    multipliers: Float[Array, "2 m"]
    slacks: Float[Array, "2 m"]
    margin: Scalar
    trend: Scalar


class AugmentedLagrangian(AbstractMerit[AugmentedState]):
    """f - multipliers . (c - s) + 1/2 weights . (c - s)^2, with slacks s >= 0.

    The multipliers and the slacks move with x. Before each search the slacks are reset
    to their best values, and the weights are raised just enough for the slope to be at
    most -d'Bd / 2. A weight far above that may fall, but less each time that it has had
    to rise again. This function is smooth, and does not suffer the Maratos effect.
    """

    smooth: ClassVar[bool] = True

    def init(self, c: Float[Array, " m"]) -> AugmentedState:
        zero, pair = jnp.zeros((), c.dtype), jnp.zeros((2, c.size), c.dtype)
        return AugmentedState(jnp.zeros_like(c), pair, pair, zero + 1, zero)

    def update(self, state: AugmentedState, direction: Direction) -> AugmentedState:
        c, c_slope = direction.start.c, direction.rows_slope
        multipliers, weights = direction.last_multipliers, state.weights
        dual_step = (
            self.multipliers(direction, jnp.ones_like(state.margin)) - multipliers
        )

        def slacks_of(values: Float[Array, " m"]) -> Float[Array, " m"]:
            return values - direction.breach(values)

        slacks = slacks_of(c - multipliers / positive_or(weights, jnp.inf))
        slack_step = slacks_of(c + c_slope) - slacks

        # The slope is its value without weights, less weights . decrease. The least
        # weights that bring it down to -d'Bd / 2 are a multiple of `decrease`.
        residual, residual_step = c - slacks, c_slope - slack_step
        excess = direction.objective_slope + direction.curvature / 2
        excess = excess - dot(dual_step, residual) - dot(multipliers, residual_step)
        decrease = jnp.maximum(-residual * residual_step, 0)
        normalised = decrease / positive_or(max_abs(decrease), 1.0)
        needed = positive_or(excess * normalised / dot(normalised, decrease), 0.0)

        target = needed + state.margin
        damped = jnp.where(
            weights < _DAMPING_THRESHOLD * target, weights, jnp.sqrt(weights * target)
        )
        following = jnp.maximum(needed, damped)
        trend = jnp.sign(norm(following) - norm(weights))
        return AugmentedState(
            following,
            jnp.stack([multipliers, dual_step]),
            jnp.stack([slacks, slack_step]),
            jnp.where(trend * state.trend < 0, 2 * state.margin, state.margin),
            jnp.where(trend == 0, state.trend, trend),
        )

    def penalty(
        self,
        state: AugmentedState,
        c: Float[Array, " m"],
        breach: Float[Array, " m"],
        alpha: Scalar,
    ) -> Float[Array, " m"]:
        # Beyond the full step, the slacks and multipliers could turn negative.
        alpha = jnp.where(alpha > 1, 1, alpha)
        multipliers = state.multipliers[0] + alpha * state.multipliers[1]
        residual = c - (state.slacks[0] + alpha * state.slacks[1])
        return (state.weights * residual / 2 - multipliers) * residual
