"""The logarithmic barrier on the bounds and the inequalities, in primal-dual form.

The two are stacked in one vector of length k: x - lower, upper - x, and then a slack
for each inequality. The dual of a slack is its constraint's multiplier.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._common.arrays import Flag, Scalar, count, dot, epsilon, max_abs
from .._kkt.system import PrimalDual
from .._problem.problem import Point, Problem
from .._problem.scaling import Sizes
from .newton import System
from .units import Units

Stacked = Float[Array, " k"]

# Most constants are those of Waechter and Biegler (2006), in the method's `Units`.
# How far inside its bounds the start is moved, as a share of their size. A start nearer
# than this has its first steps cut short.
_PUSH = 0.1
# The first weight. The duality gap is then about what f can vary. A start that is far
# from feasible needs more room from the boundary, so its violation multiplies that
# weight, up to the second figure.
FIRST_WEIGHT, _FAR_START = 1.0, 10
# Where there is no interior, gaps vanish at any weight and their duals grow without
# limit. So the rows yield by this power of eps, times the weight, times the change in
# their multipliers: the proximal method of multipliers (Rockafellar, 1976).
_YIELD_POWER = 3 / 4
# A step goes at least this share of the way to the boundary.
_TO_BOUNDARY = 0.99
# A dual stays within this factor of weight / gap, which bounds the barrier's Hessian.
_DUAL_SPREAD = 1e10
# The slope, per weight, that keeps a variable with one bound from drifting to infinity.
_DAMPING = 1e-5
# A slack takes its constraint's value whenever that is above this share of it, so the
# curvature of a constraint that is far from active never counts as a violation.
_RESET = 0.5


def pushed_inside(problem: Problem, x: Float[Array, " n"]) -> Float[Array, " n"]:
    """`x`, moved away from its bounds. A start of small numbers shows small units."""
    lower, upper, largest = problem.lower, problem.upper, max_abs(x)
    floor = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)

    def push(bound: Float[Array, " n"]) -> Float[Array, " n"]:
        size = jnp.minimum(jnp.maximum(jnp.abs(bound), floor), upper - lower)
        return jnp.where(jnp.isfinite(bound), _PUSH * size, 0)

    return jnp.clip(x, lower + push(lower), upper - push(upper))


def _present(problem: Problem) -> Bool[Array, " k"]:
    """An open side has no barrier, and nor has a variable whose bounds are equal."""
    moves = problem.lower < problem.upper
    sides = (moves & jnp.isfinite(side) for side in (problem.lower, problem.upper))
    return jnp.concatenate([*sides, jnp.ones(problem.m - problem.m_eq, bool)])


def _on_rows(problem: Problem, slacks: Float[Array, " m_ineq"]) -> Float[Array, " m"]:
    return jnp.pad(slacks, (problem.m_eq, 0))


class BarrierDirection(NamedTuple):
    """A step, and the shares of it that keep the gaps and the duals positive."""

    x: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    gaps: Stacked
    duals: Stacked
    primal_share: Scalar
    dual_share: Scalar


class Barrier(eqx.Module):
    """The `gaps` are carried beside x, as x - lower would lose a small one to rounding.
    An entry that is not `present` has a gap of one and a dual of zero."""

    gaps: Stacked
    duals: Stacked
    present: Bool[Array, " k"]
    weight: Scalar

    @classmethod
    def start(
        cls,
        problem: Problem,
        x: Float[Array, " n"],
        c: Float[Array, " m"],
        sizes: Sizes,
        units: Units,
    ) -> "Barrier":
        """At an `x` inside the bounds, where the constraints are about `c`."""
        present, rows = _present(problem), units.rows[problem.m_eq :]
        slacks = jnp.maximum(c[problem.m_eq :], _PUSH * rows)
        gaps = jnp.concatenate([x - problem.lower, problem.upper - x, slacks])
        scales = jnp.concatenate([sizes.x, sizes.x, rows])
        gaps = jnp.where(present, jnp.maximum(gaps, epsilon(x) * scales), 1)
        violation = jnp.sum(jnp.abs(problem.violation(c)) / units.rows)
        weight = FIRST_WEIGHT * jnp.clip(violation, 1, _FAR_START) * units.objective
        return cls(gaps, gaps, present, weight).centred(weight)

    def suits(self, problem: Problem, x: Float[Array, " n"], sizes: Sizes) -> Flag:
        """Whether its gaps are those of `x`, so that no bound has changed since."""
        lower, upper, _ = self.split(self.gaps, problem)
        present, near = _present(problem), epsilon(x) ** 0.5
        sides = (x - problem.lower, lower), (problem.upper - x, upper)
        apart = [jnp.abs(a - b) > near * (sizes.x + b) for a, b in sides]
        moved = jnp.concatenate(apart) & present[: 2 * x.size]
        return jnp.all(present == self.present) & ~jnp.any(moved)

    def centred(self, weight: Scalar) -> "Barrier":
        """With the duals that `weight` gives to these gaps."""
        duals = jnp.where(self.present, weight / self.gaps, 0)
        return dataclasses.replace(self, duals=duals, weight=weight)

    def mean_product(self) -> Scalar:
        """Of the gaps and their duals."""
        terms = jnp.maximum(count(self.present), 1).astype(self.gaps.dtype)
        return dot(self.gaps, self.duals) / terms

    def split(self, stacked: Array, problem: Problem) -> tuple[Array, Array, Array]:
        n = problem.layout.size
        return stacked[:n], stacked[n : 2 * n], stacked[2 * n :]

    def multipliers(
        self, problem: Problem, others: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """Its own for the inequalities, and the `others` for the equalities."""
        return jnp.append(others[: problem.m_eq], self.split(self.duals, problem)[2])

    def mismatch(
        self, problem: Problem, c: Float[Array, " m"], gaps: Stacked
    ) -> Float[Array, " m"]:
        """The violation of the barrier problem's constraints, c = slack."""
        return c - _on_rows(problem, self.split(gaps, problem)[2])

    def _damping(
        self, problem: Problem, typical: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        lower, upper, _ = self.split(self.present.astype(typical.dtype), problem)
        return _DAMPING * (lower - upper) / typical

    def value(
        self,
        problem: Problem,
        x: Float[Array, " n"],
        gaps: Stacked,
        typical: Float[Array, " n"],
    ) -> Scalar:
        """What the weight multiplies in the barrier function."""
        return jnp.sum(self._damping(problem, typical) * x) - jnp.sum(jnp.log(gaps))

    def slope(
        self, problem: Problem, direction: BarrierDirection, typical: Float[Array, " n"]
    ) -> Scalar:
        """Of `value`."""
        linear = jnp.sum(self._damping(problem, typical) * direction.x)
        return linear - jnp.sum(direction.gaps / self.gaps)

    def residual(
        self,
        problem: Problem,
        point: Point,
        gradient: Float[Array, " n"],
        typical: Float[Array, " n"],
        products: Stacked,
    ) -> PrimalDual:
        """That of `system`, if each gap times its dual is to reach its entry of
        `products`. `gradient` is that of the Lagrangian."""
        forces = jnp.where(self.present, products / self.gaps, 0)
        lower, upper, _ = self.split(forces, problem)
        pull = self.weight * self._damping(problem, typical) - lower + upper
        wanted, held = (self.split(v, problem)[2] for v in (products, self.duals))
        return PrimalDual(gradient + pull, point.c - _on_rows(problem, wanted / held))

    def system(self, problem: Problem, residual: PrimalDual, units: Units) -> System:
        """Newton's, with the gaps and the duals of the bounds eliminated."""
        *gaps, slacks = self.split(self.gaps, problem)
        *duals, held = self.split(self.duals, problem)
        share = epsilon(self.weight) ** _YIELD_POWER * self.weight
        return System(
            PrimalDual(problem.lower < problem.upper, jnp.ones(problem.m, bool)),
            duals[0] / gaps[0] + duals[1] / gaps[1],
            _on_rows(problem, slacks / held)
            + share * (units.rows / units.objective) ** 2,
            residual,
        )

    def direction(
        self, problem: Problem, step: PrimalDual, units: Units, products: Stacked
    ) -> BarrierDirection:
        """The whole step, from the solution of `system` for those `products`."""
        dx, change = step.primal, step.dual[problem.m_eq :]
        slacks, held = (self.split(v, problem)[2] for v in (self.gaps, self.duals))
        wanted = self.split(products, problem)[2]
        gaps = jnp.concatenate([dx, -dx, (wanted - slacks * change) / held - slacks])
        gaps = jnp.where(self.present, gaps, 0)
        duals = (products - self.duals * gaps) / self.gaps - self.duals
        duals = jnp.where(self.present, duals, 0)
        margin = jnp.clip(
            self.weight / units.objective, epsilon(dx) ** 0.5, 1 - _TO_BOUNDARY
        )

        def share(values: Stacked, changes: Stacked) -> Scalar:
            falls = jnp.where(changes < 0, -changes / values, 0)
            return (1 - margin) / jnp.max(falls, initial=0).clip(min=1 - margin)

        shares = share(self.gaps, gaps), share(self.duals, duals)
        return BarrierDirection(dx, step.dual, gaps, duals, *shares)

    def projected(
        self, problem: Problem, direction: BarrierDirection, alpha: Scalar
    ) -> BarrierDirection:
        """For bounds alone. Beyond the `primal_share`, each variable stops short of its
        own bound, and the others go on to `alpha`."""
        room = jnp.where(self.present, _TO_BOUNDARY * self.gaps / alpha, jnp.inf)
        lower, upper, _ = self.split(room, problem)
        beyond = alpha > direction.primal_share
        dx = jnp.where(beyond, jnp.clip(direction.x, -lower, upper), direction.x)
        gaps = jnp.where(self.present, jnp.append(dx, -dx), 0)
        return direction._replace(x=dx, gaps=gaps)

    def x_along(
        self,
        problem: Problem,
        direction: BarrierDirection,
        alpha: Scalar,
        x: Float[Array, " n"],
    ) -> Float[Array, " n"]:
        """The trial `x`, taken from its gap where that has more digits. Otherwise
        rounding would let the two drift apart."""
        gaps = jnp.where(self.present, self.gaps + alpha * direction.gaps, jnp.inf)
        lower, upper, _ = self.split(gaps, problem)
        nearest = jnp.where(lower < upper, problem.lower + lower, problem.upper - upper)
        return jnp.where(jnp.minimum(lower, upper) < jnp.abs(x), nearest, x)

    def gaps_along(
        self,
        problem: Problem,
        direction: BarrierDirection,
        alpha: Scalar,
        c: Float[Array, " m"],
    ) -> Stacked:
        """At a trial point where the constraints are `c`."""
        gaps, ineq = self.gaps + alpha * direction.gaps, c[problem.m_eq :]
        values = jnp.pad(ineq, (gaps.size - ineq.size, 0))
        return jnp.where(values > _RESET * gaps, values, gaps)

    def moved(self, gaps: Stacked, direction: BarrierDirection) -> "Barrier":
        duals = self.duals + direction.dual_share * direction.duals
        central = jnp.where(self.present, self.weight / gaps, 0)
        duals = jnp.clip(duals, central / _DUAL_SPREAD, central * _DUAL_SPREAD)
        return dataclasses.replace(self, gaps=gaps, duals=duals)
