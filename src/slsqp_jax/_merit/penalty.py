"""The merit function that judges trial points."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, dot, epsilon, max_abs, positive_or
from .._problem import Point
from .._scaling import Sizes


class PenaltyMerit(eqx.Module):
    """objective_weight f + sum linear |breach| + 1/2 sum quadratic breach^2.

    It is the l1 merit function while optimising, and a sum of squares while restoring
    feasibility. Each row has its own penalty, so the units of the rows do not matter.
    """

    objective_weight: Scalar
    linear: Float[Array, " m"]
    quadratic: Float[Array, " m"]
    is_equality: Bool[Array, " m"]

    def _penalties(self, c: Float[Array, " m"]) -> Float[Array, " m"]:
        breach = jnp.abs(jnp.where(self.is_equality, c, jnp.minimum(c, 0)))
        return (self.linear + self.quadratic * breach / 2) * breach

    def value(self, f: Scalar, c: Float[Array, " m"]) -> Scalar:
        return self.objective_weight * f + jnp.sum(self._penalties(c))

    def change(
        self, df: Scalar, before: Float[Array, " m"], after: Float[Array, " m"]
    ) -> Scalar:
        """The change when f moves by `df`, and c from `before` to `after`."""
        moved = jnp.sum(self._penalties(after) - self._penalties(before))
        return self.objective_weight * df + moved

    def noise(self, point: Point, sizes: Sizes) -> Scalar:
        """A change smaller than this may be rounding error."""
        eps = epsilon(point.f)
        weights = self.linear + self.quadratic * jnp.abs(point.c)
        # The caller's sums lose more digits than their results show.
        in_value = eps**0.75 * jnp.abs(self.value(point.f, point.c))
        in_terms = self.objective_weight * dot(
            jnp.abs(point.gradient), jnp.abs(point.x)
        )
        return in_value + 4 * eps * (in_terms + dot(weights, sizes.terms))


def next_penalty(
    penalty: Float[Array, " m"],
    multipliers: Float[Array, " m"],
    sizes: Sizes,
) -> Float[Array, " m"]:
    """Above each multiplier, so that the step descends. A penalty that has grown too
    large would shorten every later step, so it decays."""
    needed = 1.5 * jnp.abs(multipliers)
    rows = positive_or(sizes.rows, jnp.inf)
    # An inactive row must not be free to break.
    needed = jnp.maximum(needed, 0.01 * max_abs(needed * sizes.rows) / rows)
    return needed + 0.5 * jnp.maximum(penalty - needed, 0)
