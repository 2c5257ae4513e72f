"""The merit function of one step, ready to judge trial points."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, Scalar, dot, epsilon
from .direction import Direction
from .l1 import L1Merit
from .merit import AbstractMerit


class MeritFunction(eqx.Module):
    """f plus the penalty of `part`; or, while `restoring` feasibility, half the sum of
    the squared violations with the weights `squares`."""

    part: AbstractMerit
    state: Any
    direction: Direction
    restoring: Flag
    squares: Float[Array, " m"]

    @property
    def objective_weight(self) -> Scalar:
        return (~self.restoring).astype(self.squares.dtype)

    def _terms(
        self, c: Float[Array, " m"], alpha: Scalar | float
    ) -> Float[Array, " m"]:
        breach = self.direction.breach(c)
        terms = self.part.penalty(self.state, c, breach, jnp.asarray(alpha, c.dtype))
        if terms.shape != c.shape:
            terms = jnp.where(jnp.arange(c.size) == 0, jnp.sum(terms), 0)
        return jnp.where(self.restoring, self.squares * breach / 2 * breach, terms)

    def value(
        self, f: Scalar, c: Float[Array, " m"], alpha: Scalar | float = 0.0
    ) -> Scalar:
        return self.objective_weight * f + jnp.sum(self._terms(c, alpha))

    def change(
        self,
        df: Scalar,
        before: tuple[Float[Array, " m"], Scalar | float],
        after: tuple[Float[Array, " m"], Scalar | float],
    ) -> Scalar:
        """The change when f moves by `df`, and (c, alpha) from `before` to `after`."""
        moved = jnp.sum(self._terms(*after) - self._terms(*before))
        return self.objective_weight * df + moved

    def slope(self) -> Scalar:
        direction, c = self.direction, self.direction.start.c
        linear = c + direction.rows_slope
        chord = self.change(direction.objective_slope, (c, 0.0), (linear, 1.0))
        return jnp.where(
            self.restoring,
            jnp.minimum(chord, -direction.curvature),
            self.part.slope(self.state, direction),
        )

    def noise(self) -> Scalar:
        """A change smaller than this may be rounding error."""
        point, eps = self.direction.start, epsilon(self.squares)
        weights = jnp.where(
            self.restoring,
            self.squares * jnp.abs(point.c),
            self.part.row_weights(self.state, self.direction),
        )
        # The caller's sums lose more digits than their results show.
        in_value = eps**0.75 * jnp.abs(self.value(point.f, point.c))
        in_terms = self.objective_weight * dot(
            jnp.abs(point.gradient), jnp.abs(point.x)
        )
        in_rows = dot(weights, self.direction.sizes.terms)
        return in_value + 4 * eps * (in_terms + in_rows)

    def exact(self) -> "MeritFunction":
        """A function that can rank points anywhere: a smooth one holds only along its
        own direction, so l1 takes its place."""
        if not self.part.smooth:
            return self
        l1 = L1Merit()
        weights = l1.update(l1.init(self.squares), self.direction)
        return dataclasses.replace(self, part=l1, state=weights)
