"""What the solver asks of a model of the Lagrangian's Hessian."""

import abc
from typing import Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import Flag, dot, epsilon
from .._config import LBFGSConfig
from .._matrices import Explicit

State = TypeVar("State")


class Secant(eqx.Module):
    """A step s, the change y in the Lagrangian's gradient, and the model's B s."""

    s: Float[Array, " n"]
    y: Float[Array, " n"]
    predicted: Float[Array, " n"]

    def damped(self, threshold: float) -> Float[Array, " n"]:
        """Powell's damping: y, moved towards B s until s'y >= threshold s'Bs."""
        if threshold == 0:
            return self.y
        sy, sbs = dot(self.s, self.y), dot(self.s, self.predicted)
        theta = jnp.where(sy < threshold * sbs, (1 - threshold) * sbs / (sbs - sy), 1)
        return theta * self.y + (1 - theta) * self.predicted


def lbfgs_should_skip(s: Float[Array, " n"], y: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether the pair (s, y) shows no positive curvature above rounding error.

    The solver applies this after damping, and leaves such a pair out of its model.
    s'y is compared with the terms it sums, not with |s| |y|, so that the answer does
    not depend on the units of the variables.
    """
    curvature = dot(s, y)
    noise = max(1e-12, 8 * epsilon(s)) * dot(jnp.abs(s), jnp.abs(y))
    return ~((curvature > noise) & jnp.isfinite(curvature))


class AbstractHessian(eqx.Module, Generic[State]):
    """A positive definite model that owns its settings and its state."""

    config: LBFGSConfig = eqx.field(static=True)

    @abc.abstractmethod
    def init(self, diagonal: Float[Array, " n"]) -> State:
        """The model diag(diagonal), whose overall size the first pair will correct."""

    @abc.abstractmethod
    def matrix(self, state: State) -> Explicit:
        """The model as a matrix."""

    @abc.abstractmethod
    def update(self, state: State, secant: Secant) -> tuple[State, Flag]:
        """The model after learning from `secant`, and whether it was skipped."""

    @abc.abstractmethod
    def soften(self, state: State, when: Flag) -> State:
        """If `when`, forget the older curvature but keep the scale of each variable."""

    @abc.abstractmethod
    def restart(self, state: State, when: Flag, diagonal: Float[Array, " n"]) -> State:
        """If `when`, forget everything, as `init(diagonal)`."""

    def clip(self, diagonal: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.clip(diagonal, self.config.diag_floor, self.config.diag_ceil)
