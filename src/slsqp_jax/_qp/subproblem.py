"""The quadratic subproblem, as one complementarity problem on a box.

With z = (d, lam), the step and its multipliers are the saddle point of

    1/2 d'Bd + g'd - lam'(A d + c) - 1/2 sum mu (lam - centre)^2,    lower <= z <= upper.

The box on d is the bounds. The box on lam is [-cap, cap] for an equality and [0, cap]
for an inequality, which makes the rows elastic: there is always a solution, and a
multiplier at its cap marks an inconsistent linearisation. mu > 0 makes it unique
however dependent the rows are.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

from .._arrays import Scalar
from .._inner.base import WorkingSetSystem
from .._matrices import Explicit, Jacobian

# For each component of z: -1 if held at its lower limit, 1 at its upper, 0 if free.
WorkingSet = Int8[Array, " n_plus_m"]


class Subproblem(eqx.Module):
    """The data above. `unit` is the natural size of each component of z, and
    `energy / unit` that of its residual; tolerances are relative to these."""

    hessian: Explicit
    jacobian: Jacobian
    gradient: Float[Array, " n"]
    values: Float[Array, " m"]
    centre: Float[Array, " m"]
    softness: Float[Array, " m"]
    lower: Float[Array, " n+m"]
    upper: Float[Array, " n+m"]
    unit: Float[Array, " n+m"]
    energy: Scalar

    @property
    def n(self) -> int:
        return self.gradient.size

    @property
    def is_row(self) -> Bool[Array, " z"]:
        return jnp.arange(self.unit.size) >= self.n

    def residual(self, z: Float[Array, " z"]) -> Float[Array, " z"]:
        """At the solution this is zero where z is free, positive where it is at its
        lower limit, and negative where it is at its upper."""
        d, multipliers = z[: self.n], z[self.n :]
        pull = self.softness * (multipliers - self.centre)
        return jnp.concatenate(
            [
                self.hessian.mv(d) + self.gradient - self.jacobian.rmv(multipliers),
                self.jacobian.mv(d) + self.values + pull,
            ]
        )

    def origin(self) -> Float[Array, " z"]:
        """No step, and the last multipliers."""
        z = jnp.concatenate([jnp.zeros_like(self.gradient), self.centre])
        return jnp.clip(z, self.lower, self.upper)

    def system(
        self,
        free: Bool[Array, " z"],
        residual: Float[Array, " z"],
        shift: Float[Array, " z"] | None = None,
    ) -> WorkingSetSystem:
        """The equations for the change in z[free] that cancels residual[free], with
        `shift` added to the diagonal of their matrix."""
        n, hessian, softness = self.n, self.hessian, self.softness
        if shift is not None:
            hessian, softness = hessian.shifted(shift[:n]), softness + shift[n:]
        return WorkingSetSystem(
            hessian,
            self.jacobian,
            residual[:n],
            -residual[n:],
            softness,
            free[:n],
            free[n:],
        )


def as_working_set(
    at_lower: Bool[Array, " z"], at_upper: Bool[Array, " z"]
) -> WorkingSet:
    return jnp.where(at_lower, jnp.int8(-1), at_upper.astype(jnp.int8))
