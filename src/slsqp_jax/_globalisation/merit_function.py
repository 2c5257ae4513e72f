"""The merit function of one step, ready to judge trial points."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Scalar, dot, epsilon
from .direction import Direction
from .l1 import L1Merit
from .merit import AbstractMerit

# The caller's sums lose more digits than their results show, so a value is trusted only
# to this power of eps. Its terms in x are rounded by a few eps each.
_VALUE_POWER, _TERM_ROUNDING = 0.75, 4


def rounding_of(value: Scalar, terms: Scalar) -> Scalar:
    """The rounding error of a function's `value`, given the size of its `terms`."""
    eps = epsilon(value)
    return eps**_VALUE_POWER * jnp.abs(value) + _TERM_ROUNDING * eps * terms


class MeritFunction(eqx.Module):
    """f plus the penalty of `part`, in its `state`."""

    part: AbstractMerit
    state: Any
    direction: Direction

    @property
    def objective_weight(self) -> Scalar | float:
        return 1.0

    def penalties(
        self, c: Float[Array, " m"], alpha: Scalar | float = 0.0
    ) -> Float[Array, " m"]:
        """One for each constraint, so that a change can be summed term by term."""
        violation = self.direction.breach(c)
        terms = self.part.penalty(self.state, c, violation, jnp.asarray(alpha, c.dtype))
        if terms.shape == c.shape:
            return terms
        return jnp.where(jnp.arange(c.size) == 0, jnp.sum(terms), 0)

    def value(
        self, f: Scalar, c: Float[Array, " m"], alpha: Scalar | float = 0.0
    ) -> Scalar:
        return self.objective_weight * f + jnp.sum(self.penalties(c, alpha))

    def slope(self) -> Scalar:
        return self.part.slope(self.state, self.direction)

    def constraint_weights(self) -> Float[Array, " m"]:
        return self.part.row_weights(self.state, self.direction)

    def noise(self, value: Scalar) -> Scalar:
        """A change from the first `value` that may be only rounding error."""
        direction = self.direction
        terms = dot(self.constraint_weights(), direction.sizes.terms)
        return rounding_of(
            value, terms + self.objective_weight * direction.objective_terms
        )

    def exact(self) -> "MeritFunction":
        """A function that can rank points anywhere: a smooth one holds only along its
        own direction, so l1 takes its place."""
        if not self.part.smooth:
            return self
        l1 = L1Merit()
        weights = l1.update(l1.init(self.direction.start.c), self.direction)
        return dataclasses.replace(self, part=l1, state=weights)
