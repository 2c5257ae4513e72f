"""Feasibility restoration: Levenberg-Marquardt on the squared violation.

It takes over when the SQP steps make no headway on the constraints. The subproblem and
the line search are the usual ones with other weights, so it adds no second solver. It
either hands back a nearly feasible point or stops where the violation is locally least,
which is the only way a problem is called infeasible.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import (
    Count,
    Flag,
    Scalar,
    count,
    dot,
    epsilon,
    max_abs,
    only_if,
    positive_or,
    scatter,
    select,
)
from .._globalisation.direction import Direction
from .._globalisation.line import Search
from .._problem.problem import Point, Problem
from .._problem.scaling import Sizes

# Steps in a row without headway that end a phase.
_STRIKES = 3
# So many slow steps mark a curved valley, which a few whole Newton steps cut across.
_CRAWL, _LEAPS = 20, 8


class Restoration(eqx.Module):
    """The state of the phase, which is also kept while it is not `active`.

    - `weights`: of the squared violations.
    - `damping`: relative to the violation, which keeps convergence quadratic.
    - `target`: the violation at which optimisation resumes.
    - `strikes`: steps in a row without headway, in either phase.
    - `slow`: steps in a row that did not halve the violation.
    - `nudged`: whether a stationary point of the violation has been met before.
    """

    active: Flag
    weights: Float[Array, " m"]
    damping: Scalar
    target: Scalar
    strikes: Count
    slow: Count
    nudged: Flag
    is_nudging: Flag

    @classmethod
    def at(
        cls,
        problem: Problem,
        point: Point,
        sizes: Sizes,
        scaled: bool,
        active: Flag,
        nudged: Flag,
    ) -> "Restoration":
        rows = positive_or(jnp.maximum(sizes.rows, jnp.abs(point.c)), 1.0)
        # Rows are first weighed by their own sizes. On a second try, those of ordinary
        # size keep the caller's units, so that "least" means what the caller expects.
        size = jnp.where(nudged, jnp.clip(rows, 0.01, 100), 1)
        weights = (size / rows) ** 2 if scaled else jnp.ones_like(rows)
        target = 1e-4 * dot(weights, problem.breach(point.c) ** 2)
        zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
        return cls(
            active, weights, _first_damping(point), target, zero, zero, nudged, no
        )

    @property
    def is_leaping(self) -> Flag:
        return self.slow >= _CRAWL

    def violation(self, problem: Problem, point: Point) -> Scalar:
        return dot(self.weights, problem.breach(point.c) ** 2)

    def curvature(
        self, problem: Problem, point: Point, sizes: Sizes
    ) -> Float[Array, " n"]:
        """The diagonal that stands in for the Hessian model."""
        violation = positive_or(self.violation(problem, point), 1.0)
        damping = jnp.where(self.is_leaping, epsilon(violation) ** 0.75, self.damping)
        return damping * violation / sizes.x**2

    def override(
        self, problem: Problem, point: Point, sizes: Sizes, d: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Flag]:
        """The step to take in place of `d`, and whether to take it even uphill.

        First derivatives cannot tell a minimum of the violation from the saddle of a
        symmetric start, so the first stationary point is left by a nudge.
        """
        nudge = problem.inwards(point.x, 0.1 * sizes.x * scatter(point.x)) - point.x
        d = jnp.where(self.is_leaping, d / jnp.maximum(max_abs(d / sizes.x), 1), d)
        return jnp.where(self.is_nudging, nudge, d), self.is_nudging | self.is_leaping

    def is_stationary(self, problem: Problem, point: Point, sizes: Sizes) -> Flag:
        """Whether no move inside the bounds lowers the violation to first order."""
        pull = self.weights * problem.breach(point.c)
        gradient = point.jacobian.rmv(pull)
        room = jnp.where(gradient > 0, point.x - problem.lower, problem.upper - point.x)
        gain = max_abs(gradient * jnp.minimum(room, sizes.x))
        rounding = dot(jnp.abs(pull), sizes.rows) * epsilon(pull) ** 0.5
        return gain <= 1e-3 * self.violation(problem, point) + rounding

    def _next_damping(self, search: Search, agreement: Scalar) -> Scalar:
        """Marquardt's rule, which also follows the length that the search chose."""
        alpha = search.alpha
        change = jnp.where(agreement < 0.25, 2, jnp.ones_like(alpha))
        change = jnp.where(agreement > 0.75, 0.2, change) / alpha
        change = jnp.where(alpha < 1, 2 / jnp.maximum(alpha, 0.01), change)
        damping = jnp.clip(self.damping * change, epsilon(alpha), 1 / epsilon(alpha))
        moved_away = self.is_nudging | self.is_leaping
        return jnp.where(moved_away, _first_damping(search.point), damping)

    def after_step(
        self,
        problem: Problem,
        direction: Direction,
        search: Search,
        agreement: Scalar,
        sizes: Sizes,
        feasible: Flag,
        stuck: Flag,
        scaled: bool,
    ) -> tuple["Restoration", Flag]:
        """The next state, and whether the violation has reached a local minimum."""
        start, point = direction.start, search.point
        before, after = self.violation(problem, start), self.violation(problem, point)
        flat = after >= (1 - max(1e-6, 128 * epsilon(after))) * before
        stationary = only_if(
            self.active & flat,
            lambda: self.is_stationary(problem, point, sizes),
            jnp.array(False),
        )
        troubled = (direction.relaxed | (search.alpha < 0.05)) & (after > 0.8 * before)
        strike = jnp.where(self.active, stationary | ~search.succeeded, troubled)
        strikes = jnp.where(strike & ~feasible & ~self.is_nudging, self.strikes + 1, 0)

        # With a constant objective there is nothing to go back to.
        restored = feasible | ((after <= self.target) & (sizes.objective > 0))
        active = self.active & ~restored
        crawling = active & (self.is_leaping | ((after > before / 2) & ~flat))
        slow = (self.slow + 1) * count(crawling & (self.slow < _CRAWL + _LEAPS))
        going_on = dataclasses.replace(
            self,
            active=active,
            damping=self._next_damping(search, agreement),
            strikes=strikes,
            slow=slow,
            is_nudging=jnp.array(False),
        )

        least = stationary & (strikes >= _STRIKES)
        nudging = least & ~self.nudged
        enter = ~self.active & ~feasible & (stuck | (strikes >= _STRIKES))
        yes, nudged = jnp.array(True), self.nudged | nudging
        fresh = Restoration.at(problem, point, sizes, scaled, yes, nudged)
        fresh = dataclasses.replace(fresh, is_nudging=nudging)
        return select(enter | nudging, fresh, going_on), least & ~nudging


def _first_damping(point: Point) -> Scalar:
    return jnp.asarray(0.01 / point.x.size, point.x.dtype)
