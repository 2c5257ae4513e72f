"""Newton's system of one step, and the correction of its inertia."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar, count, dot, epsilon, max_abs, zeros_as
from .._common.control import while_loop
from .._kkt.factorisation import Factors
from .._kkt.sparse import SparseFactorisation
from .._kkt.system import PrimalDual
from .._problem.problem import Problem

# The first correction, in units of curvature; how much it grows until the inertia is
# right, with no earlier one to go by and with one; and how much of the last is tried
# first. These are the values of Waechter and Biegler (2006).
_FIRST, _FIRST_GROWTH, _GROWTH, _DECAY = 1e-4, 100, 8, 1 / 3
# A search that keeps less than this share of a step raises it, up to one unit.
_LITTLE, _DAMPED = 0.1, 1.0
# What the static shift of a row is multiplied by in a stable factorisation; and for an
# inequality, whose slack keeps its pivot from zero until the last steps. Refinement
# stalls if that shift is far above the least eigenvalue, as for second differences.
_STABLE, _INEQUALITY = 1e3, 1e-3
# Beyond this the matrix is not finite.
_LARGEST = 1e20
# Newton's method still converges fast if each system is solved to the first power of
# eps. A step that may be the last is solved to the second, lest it miss a small slope.
_LOOSE_POWER, TIGHT_POWER = 1 / 2, 2 / 3


class System(NamedTuple):
    """The matrix of `AbstractFactorisation`, and the `residual` that a step cancels."""

    free: PrimalDual
    shift: Float[Array, " n"]
    regularisation: Float[Array, " m"]
    residual: PrimalDual


class Correction(eqx.Module):
    """The multiple of the unit of curvature that was added to the Hessian in the last
    step, the last that was not zero, and the one that the next step tries `first`."""

    used: Scalar
    remembered: Scalar
    first: Scalar

    @classmethod
    def none(cls, like: Scalar) -> "Correction":
        return cls(*[jnp.zeros_like(like)] * 3)

    def after(self, kept: Scalar, tries: Count, alpha: Scalar) -> "Correction":
        """A direction of which the search `kept` little is shortened, and turned
        downhill. A correction that took several `tries` will be needed again while the
        steps are cut short, so the factorisation with none is saved."""
        first = jnp.where((tries > 1) & (alpha < 1), _DECAY * self.used, 0)
        larger = jnp.maximum(_FIRST_GROWTH * self.used, _FIRST)
        poor = (kept == 0) | ((kept < _LITTLE) & (larger <= _DAMPED))
        first = jnp.where(poor, larger, first)
        return Correction(self.used, self.remembered, first)


class Newton(eqx.Module):
    """A `system`, factorised with that much `added` to its diagonal. Unless it is
    `convex`, no correction was enough."""

    system: System
    kkt: SparseFactorisation
    factors: Factors
    correction: Correction
    added: Float[Array, " n"]
    factorisations: Count
    convex: Flag

    @classmethod
    def of(
        cls,
        problem: Problem,
        kkt: SparseFactorisation,
        system: System,
        last: Correction,
        late: Flag,
        feasible: Flag,
    ) -> "Newton":
        """Add to the Hessian until it is positive definite on the null space of the
        constraints, which the signs of the pivots show. The step then goes downhill.
        Too few negative pivots only show dependent rows, whose pivots are rounded.
        An idle member of a batch factorises nothing.

        Near a degenerate solution, rounding can turn the sign of a pivot. So in a
        `late` step that follows a convex one, a more stable factorisation comes before
        any correction.

        One very concave variable would shorten the steps of all. So each also gets a
        share of its own diagonal entry (Marquardt, 1963), but only at a `feasible`
        point: elsewhere that mostly shows the error of the multipliers. With no
        constraints a negative entry is itself negative curvature, and is mirrored.
        """
        wanted = count(system.free.primal), count(system.free.dual)
        doubts = late & (last.used == 0) & (problem.m > 0)
        own = jnp.where(feasible, jnp.abs(kkt.hessian.diagonal), 0)
        negative = jnp.maximum(-(kkt.hessian.diagonal + system.shift), 0)
        mirror = 0 if problem.m else jnp.where(system.free.primal, 2 * negative, 0)

        def added(delta: Scalar) -> Float[Array, " n"]:
            share = jnp.maximum(delta * kkt.curvature, jnp.minimum(delta, 1) * own)
            return jnp.where(delta > 0, share + mirror, 0)

        def factor(delta: Scalar, stable: Flag) -> Factors:
            shift = system.shift + added(delta)
            usual = jnp.where(problem.is_equality, 1, _INEQUALITY)
            scales = jnp.where(stable, _STABLE, usual)
            return kkt.factor(
                system.free, system.regularisation, shift, scales.astype(shift.dtype)
            )

        def attempt(carry: tuple) -> tuple:
            _, tries, delta, _ = carry
            known = last.remembered > 0
            first = jnp.where(known, _DECAY * last.remembered, _FIRST)
            grown = delta * jnp.where(known, _GROWTH, _FIRST_GROWTH)
            delta = jnp.where(
                tries <= count(doubts), last.first, jnp.where(delta > 0, grown, first)
            )
            positive, negative = kkt.inertia(
                factors := factor(delta, doubts & (tries > 0))
            )
            right = (positive + negative == sum(wanted)) & (negative <= wanted[1])
            return right, tries + 1, delta, factors

        blank = zeros_as(lambda: factor(last.first, doubts))
        idle = jnp.asarray(problem.idle)
        convex, tries, delta, factors = while_loop(
            lambda carry: ~carry[0] & (carry[2] < _LARGEST),
            attempt,
            (idle, jnp.int32(0), jnp.zeros_like(last.first), blank),
        )
        least = epsilon(delta)
        remembered = jnp.where(delta > 0, jnp.maximum(delta, least), last.remembered)
        correction = Correction(delta, jnp.where(convex, remembered, 0), last.first)
        return cls(system, kkt, factors, correction, added(delta), tries, convex)

    @property
    def concavity(self) -> Scalar:
        """The most that was added, in units of curvature."""
        return max_abs(self.added / self.kkt.curvature)

    def shortening(self, d: Float[Array, " n"]) -> Scalar:
        """The curvature along the step `d` with the correction, over that without."""
        added = dot(d, self.added * d)
        own = jnp.abs(dot(d, self.kkt.hessian.mv(d) + self.system.shift * d))
        return 1 + jnp.where(added > 0, added / (own + epsilon(d) ** 0.5 * added), 0)

    def solve(
        self, extra: Float[Array, " m"], tight: Flag
    ) -> tuple[PrimalDual, Scalar, Count]:
        """The step that also cancels an `extra` error in the constraints, the relative
        residual that it leaves, and the solves that it took."""
        primal, dual = self.system.residual
        eps = epsilon(primal)
        step, refined = self.kkt.solve_to(
            self.factors,
            PrimalDual(primal, dual + extra),
            jnp.where(tight, eps**TIGHT_POWER, eps**_LOOSE_POWER).astype(primal.dtype),
        )
        return step, refined.error, refined.solves
