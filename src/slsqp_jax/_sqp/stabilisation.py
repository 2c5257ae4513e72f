"""Stabilised SQP: letting the equalities give way, to keep their multipliers small.

The caller may ask for it throughout. It also switches itself on for a while when steps
are short and the multipliers dwarf the gradient. That marks equalities which say the
same thing in different ways: off the feasible set their linearisations are nearly but
not quite dependent, and block directions that are really open.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar, count, max_abs
from .._common.config import SLSQPConfig
from .._problem.scaling import Sizes

# Short steps under strain that switch it on, and the steps that it then lasts.
_PATIENCE, _SPAN = 4, 30


class Stabilisation(eqx.Module):
    """`strain` counts those short steps, and then the stabilised ones."""

    strain: Count

    @property
    def is_on(self) -> Flag:
        return self.strain >= _PATIENCE

    @property
    def has_just_begun(self) -> Flag:
        return self.strain == _PATIENCE

    def weight(self, config: SLSQPConfig, error: Scalar) -> Scalar:
        """The relative proximal weight at a KKT residual of `error`. It falls with the
        residual, which keeps convergence superlinear (Wright, 2002)."""
        settings = config.proximal
        if settings.tau == 0:
            return jnp.where(self.is_on, 0.01 * jnp.clip(error, 1e-6, 1), 0)
        least = config.tolerance.atol if settings.mu_min is None else settings.mu_min
        return jnp.clip(error**settings.tau, least, settings.mu_max)

    def after_step(
        self, eq_multipliers: Float[Array, " m"], sizes: Sizes, alpha: Scalar
    ) -> "Stabilisation":
        force = max_abs(eq_multipliers * sizes.rows)
        strained = (force > 1e4 * sizes.objective) & (sizes.objective > 0)
        building = jnp.where(strained, self.strain + count(alpha < 0.5), 0)
        lasting = (self.strain + 1) % (_PATIENCE + _SPAN)
        return Stabilisation(jnp.where(self.is_on, lasting, building))
