"""What the solver asks of a merit function."""

import abc
from typing import ClassVar, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Scalar
from .direction import Direction

State = TypeVar("State")


class AbstractMerit(eqx.Module, Generic[State]):
    """A merit function: the objective plus a penalty on the constraints.

    Subclass it and pass it as `merit=`. Its state is any pytree of arrays, and usually
    holds the weights of the penalty. Set `smooth = True` on the class if the penalty is
    differentiable, which `StrongWolfe` needs; otherwise it must be convex in `c`.
    """

    smooth: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, c: Float[Array, " m"]) -> State:
        """The first state, for constraint values shaped like `c`."""

    @abc.abstractmethod
    def update(self, state: State, direction: Direction) -> State:
        """The state for a search along `direction`, which must then be downhill."""

    @abc.abstractmethod
    def penalty(
        self,
        state: State,
        c: Float[Array, " m"],
        breach: Float[Array, " m"],
        alpha: Scalar,
    ) -> Float[Array, "..."]:
        """The penalty, as a scalar or as one term for each constraint.

        **Arguments:**

        - `state`: what `update` returned.
        - `c`: the constraint values, equalities first.
        - `breach`: the signed violation, which is `c` but zero where an inequality
            holds.
        - `alpha`: the step length, for a penalty whose own variables move with x.
        """

    def slope(self, state: State, direction: Direction) -> Scalar:
        """The rate at which the merit function is predicted to change."""
        c_slope, zero = direction.rows_slope, jnp.zeros_like(direction.curvature)

        def along(alpha: Scalar) -> Float[Array, "..."]:
            c = direction.start.c + alpha * c_slope
            return self.penalty(state, c, direction.breach(c), alpha)

        if self.smooth:
            rate = jax.jvp(along, (zero,), (zero + 1,))[1]
            return direction.objective_slope + jnp.sum(rate)
        # The penalty is convex, so its change over the full step bounds its slope from
        # above. With weights above the multipliers the total is at most -d'Bd, and the
        # minimum keeps rounding from making a descent direction seem uphill.
        chord = direction.objective_slope + jnp.sum(along(zero + 1) - along(zero))
        return jnp.minimum(chord, -direction.curvature)

    def multipliers(self, direction: Direction, alpha: Scalar) -> Float[Array, " m"]:
        """The multipliers after a step of length `alpha`, for the Hessian update."""
        # The multipliers of a relaxed subproblem reflect its penalty parameter, and
        # estimate nothing in the problem itself, so the last ones are kept.
        share = jnp.where(direction.relaxed, 0, jnp.minimum(alpha, 1))
        return (1 - share) * direction.last_multipliers + share * direction.multipliers

    def row_weights(self, state: State, direction: Direction) -> Float[Array, " m"]:
        """About how fast the penalty changes with each constraint's value. It turns the
        rounding error of the constraints into that of the merit function."""
        return jnp.abs(direction.multipliers)
