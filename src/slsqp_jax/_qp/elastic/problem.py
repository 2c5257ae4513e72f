"""The quadratic subproblem, as one complementarity problem on a box.

With z = (d, lam), the step and its multipliers are the saddle point of

    1/2 d'Bd + g'd - lam'(A d + c) - 1/2 sum mu (lam - centre)^2,  lower <= z <= upper.

The box on d is the bounds. The box on lam is [-cap, cap] for an equality and [0, cap]
for an inequality, which makes the rows elastic: there is always a solution, and a
multiplier at its cap marks an inconsistent linearisation. mu > 0 makes it unique
however dependent the rows are.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8, Shaped

from ..._common.arrays import Scalar
from ..._kkt.system import WorkingSetSystem
from ..._linalg.matrices import Explicit, Jacobian


class Pair(NamedTuple):
    """A vector laid out like z. It is kept in two parts because XLA's fused
    concatenations are many times slower than the arithmetic around them."""

    variables: Array
    rows: Array

    @classmethod
    def split(cls, z: Shaped[Array, " z"], n: int) -> "Pair":
        return cls(z[:n], z[n:])

    def joined(self) -> Shaped[Array, " z"]:
        return jnp.concatenate(self)


def each(fn: Callable, *pairs: Pair) -> Pair:
    """`fn` on the variables' parts, and on the rows' parts."""
    return Pair(*map(fn, *pairs))


class Subproblem(eqx.Module):
    """The data above. `unit` is the natural size of each component of z, and
    `energy / unit` that of its residual; tolerances are relative to these."""

    hessian: Explicit
    jacobian: Jacobian
    gradient: Float[Array, " n"]
    values: Float[Array, " m"]
    centre: Float[Array, " m"]
    softness: Float[Array, " m"]
    lower: Pair
    upper: Pair
    unit: Pair
    energy: Scalar

    @property
    def n(self) -> int:
        return self.gradient.size

    def residual(self, z: Pair) -> Pair:
        """At the solution this is zero where z is free, positive where it is at its
        lower limit, and negative where it is at its upper."""
        d, multipliers = z
        pull = self.softness * (multipliers - self.centre)
        return Pair(
            self.hessian.mv(d) + self.gradient - self.jacobian.rmv(multipliers),
            self.jacobian.mv(d) + self.values + pull,
        )

    def clip(self, z: Pair) -> Pair:
        return each(jnp.clip, z, self.lower, self.upper)

    def origin(self) -> Pair:
        """No step, and the last multipliers."""
        return self.clip(Pair(jnp.zeros_like(self.gradient), self.centre))

    def system(
        self, free: Pair, residual: Pair, shift: Pair | None = None
    ) -> WorkingSetSystem:
        """The equations for the change in z[free] that cancels residual[free], with
        `shift` added to the diagonal of their matrix."""
        hessian, softness = self.hessian, self.softness
        if shift is not None:
            hessian, softness = hessian.shifted(shift.variables), softness + shift.rows
        return WorkingSetSystem(
            hessian, self.jacobian, residual.variables, -residual.rows, softness, *free
        )


def as_working_set(
    at_lower: Bool[Array, " z"], at_upper: Bool[Array, " z"]
) -> Int8[Array, " z"]:
    """For each component: -1 if held at its lower limit, 1 at its upper, 0 if free."""
    return jnp.where(at_lower, jnp.int8(-1), at_upper.astype(jnp.int8))
