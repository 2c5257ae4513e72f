"""Stabilised SQP: relaxing the equalities a little, to keep their multipliers small.

The caller may ask for it throughout. It also switches itself on for a while when steps
are cut and the multipliers dwarf the gradient. That marks equalities which say the same
thing in different ways: off the feasible set their linearisations are nearly but not
quite dependent, and block directions that are really open.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar, count, max_abs
from .._common.config import ProximalConfig
from .._common.x import X
from .._problem.scaling import Sizes
from .optimality import Optimality

# It switches on after this many steps that were cut below this length, with multipliers
# this many times too large for the objective.
_PATIENCE, _CUT, _HUGE = 4, 0.5, X("stab", 1e4)
# It then lasts so many steps, at this share of the KKT residual, or of the least one.
_SPAN, _SHARE, _LEAST_ERROR = 30, 0.01, 1e-6


def proximal_weight(settings: ProximalConfig, least: float, error: Scalar) -> Scalar:
    """The relative weight that the caller asked for, at a KKT residual of `error`. It
    falls with the residual, which keeps convergence superlinear (Wright, 2002)."""
    least = least if settings.mu_min is None else settings.mu_min
    return jnp.clip(error**settings.tau, least, settings.mu_max)


class Stabilisation(eqx.Module):
    """`steps` counts the suspect steps, and then the stabilised ones."""

    steps: Count

    @property
    def is_on(self) -> Flag:
        return self.steps >= _PATIENCE

    @property
    def has_just_begun(self) -> Flag:
        return self.steps == _PATIENCE

    def weight(self, error: Scalar) -> Scalar:
        return jnp.where(self.is_on, _SHARE * jnp.clip(error, _LEAST_ERROR, 1), 0)

    def after_step(
        self,
        eq_multipliers: Float[Array, " m"],
        sizes: Sizes,
        alpha: Scalar,
        optimality: Optimality,
    ) -> "Stabilisation":
        """It ends at an acceptable point. Equalities that are really independent may
        still be a long way off there, which only an exact step can show."""
        largest = max_abs(eq_multipliers * sizes.constraints)
        suspect = (largest > _HUGE * sizes.objective) & (sizes.objective > 0)
        waiting = jnp.where(
            suspect & ~optimality.feasible, self.steps + count(alpha < _CUT), 0
        )
        lasting = (self.steps + 1 < _PATIENCE + _SPAN) & ~optimality.acceptable
        return Stabilisation(
            jnp.where(self.is_on, jnp.where(lasting, self.steps + 1, 0), waiting)
        )
