"""The terms that make a subproblem's constraints elastic, and its natural units."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Scalar, epsilon, positive_or, reduce_together
from .._kkt.system import PrimalDual

# The penalty on a linearised constraint, in units of its multiplier. Ordinary
# multipliers stay far below it, and it leaves float32 three digits for the objective.
PENALTY = 1e4


class Elasticity(eqx.Module):
    """
    - `multiplier_estimate`, `regularisation`: the proximal term on the multipliers.
    - `penalty`: the price of violating each constraint, which bounds its multiplier.
    - `scale`: the natural size of each variable and each multiplier.
    - `objective_scale`: that of the objective. Divided by `scale`, it gives the natural
        size of each residual. All tolerances are relative to these.
    """

    multiplier_estimate: Float[Array, " m"]
    regularisation: Float[Array, " m"]
    penalty: Float[Array, " m"]
    scale: PrimalDual
    objective_scale: Scalar

    @classmethod
    def natural(
        cls,
        gradient: Float[Array, " n"],
        curvature: Float[Array, " n"],
        values: Float[Array, " m"],
        sizes: PrimalDual,
        proximal: Float[Array, " m"] | float = 0.0,
    ) -> "Elasticity":
        """From the Hessian's diagonal, `curvature`, and the `sizes` of the variables
        and constraints. A multiplier's scale is the one at which its constraint varies
        as much as the objective. At that scale, the regularisation relaxes the
        constraint by its rounding error, or by the share `proximal` of its size."""
        x, eps = sizes.primal, epsilon(gradient)
        (objective,) = reduce_together(sums=[(jnp.abs(gradient) + curvature * x) * x])
        # A constraint with no gradient can only be weighed by its value.
        size = positive_or(jnp.maximum(sizes.dual, eps**0.5 * jnp.abs(values)), 1.0)
        multiplier = objective / size
        regularisation = jnp.maximum(proximal, eps) * size / multiplier
        return cls(
            jnp.zeros_like(values),
            jnp.maximum(regularisation, jnp.finfo(x.dtype).tiny),
            PENALTY * multiplier,
            PrimalDual(x, multiplier),
            objective,
        )
