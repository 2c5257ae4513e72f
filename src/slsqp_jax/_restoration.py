"""Feasibility restoration: Levenberg-Marquardt on the squared violation.

It takes over when the SQP steps make no headway on the constraints. The subproblem and
the line search are the usual ones with other weights, so it adds no second solver. It
either hands back a nearly feasible point or stops where the violation is locally least,
which is the only way a problem is called infeasible.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import (
    Count,
    Flag,
    Scalar,
    count,
    dot,
    epsilon,
    max_abs,
    positive_or,
    scatter,
    select,
)
from ._knobs import K
from ._merit.line_search import Search
from ._problem import Point, Problem
from ._scaling import Sizes


class Restoration(eqx.Module):
    """- `weights`: of the squared violations, fixed on entry.
    - `damping`: relative to the violation, which keeps convergence quadratic.
    - `target`: the violation at which optimisation resumes.
    - `strikes`: steps in a row without headway, in either phase.
    """

    active: Flag
    weights: Float[Array, " m"]
    damping: Scalar
    target: Scalar
    strikes: Count
    nudges: Count
    is_nudging: Flag

    @classmethod
    def at(
        cls, problem: Problem, point: Point, sizes: Sizes, active: Flag, scaled: bool
    ) -> "Restoration":
        rows = positive_or(sizes.rows, 1.0)
        # Rows of ordinary size keep the caller's units, so "least" means what they expect.
        band = K("band", 100.0)
        weights = (
            (jnp.clip(rows, 1 / band, band) / rows) ** 2
            if scaled
            else jnp.ones_like(rows)
        )
        zero = jnp.zeros((), jnp.int32)
        violation = dot(weights, problem.breach(point.c) ** 2)
        damping = jnp.asarray(K("nu0", 0.01) / point.x.size, rows.dtype)
        return cls(
            active,
            weights,
            damping,
            K("target", 1e-4) * violation,
            zero,
            zero,
            jnp.array(False),
        )

    def violation(self, problem: Problem, point: Point) -> Scalar:
        return dot(self.weights, problem.breach(point.c) ** 2)

    def curvature(
        self, problem: Problem, point: Point, sizes: Sizes
    ) -> Float[Array, " n"]:
        """The diagonal that stands in for the Hessian model."""
        violation = positive_or(self.violation(problem, point), 1.0)
        return self.damping * violation / sizes.x**2

    def nudge(
        self, problem: Problem, point: Point, sizes: Sizes
    ) -> tuple[Flag, Float[Array, " n"]]:
        """Whether to step off a stationary point of the violation, and by how much.
        First derivatives cannot tell a minimum from the saddle of a symmetric start."""
        length = jnp.int32(K("nudge_g", -5)) ** jnp.maximum(self.nudges - 1, 0)
        move = (
            K("nudge0", 0.1) * length.astype(point.x.dtype) * sizes.x * scatter(point.x)
        )
        return self.is_nudging, problem.inwards(point.x, move) - point.x

    def is_stationary(self, problem: Problem, point: Point, sizes: Sizes) -> Flag:
        """Whether no move inside the bounds lowers the violation to first order."""
        pull = self.weights * problem.breach(point.c)
        gradient = point.jacobian.rmv(pull)
        room = jnp.where(gradient > 0, point.x - problem.lower, problem.upper - point.x)
        gain = max_abs(gradient * jnp.minimum(room, sizes.x))
        rounding = dot(jnp.abs(pull), sizes.rows) * epsilon(pull) ** 0.5
        return gain <= K("inf_tol", 1e-3) * self.violation(problem, point) + rounding

    def after_step(
        self,
        problem: Problem,
        start: Point,
        search: Search,
        sizes: Sizes,
        feasible: Flag,
        elastic: Flag,
        stuck: Flag,
        scaled: bool,
    ) -> tuple["Restoration", Flag]:
        """The next state, and whether the violation has reached a local minimum."""
        point, alpha = search.point, search.alpha
        before, after = self.violation(problem, start), self.violation(problem, point)

        troubled = (elastic | (alpha < K("tr_alpha", 0.01))) & (
            after > K("tr_red", 0.8) * before
        )
        flat = after >= (1 - max(K("flat", 1e-6), 128 * epsilon(after))) * before
        settled = flat & (self.is_stationary(problem, point, sizes) | ~search.succeeded)
        strike = (
            ~feasible & ~self.is_nudging & jnp.where(self.active, settled, troubled)
        )
        strikes = jnp.where(strike, self.strikes + 1, 0)

        good = jnp.where(
            search.agreement > 0.75,
            K("nu_dn", 0.2),
            jnp.where(search.agreement < 0.25, 2.0, 1.0),
        ).astype(alpha.dtype)
        change = jnp.where(
            alpha < 1, K("nu_up", 2.0) / jnp.maximum(alpha, 0.01), good / alpha
        )
        damping = jnp.clip(self.damping * change, epsilon(alpha), 1 / epsilon(alpha))
        # With a constant objective there is nothing to go back to.
        restored = feasible | ((after <= self.target) & (sizes.objective > 0))
        least = self.active & (strikes >= 3) & self.is_stationary(problem, point, sizes)
        nudging = least & (self.nudges < K("nudges", 1))
        damping = jnp.where(self.is_nudging, K("nu0", 0.01) / point.x.size, damping)
        going_on = Restoration(
            self.active & ~restored,
            self.weights,
            damping,
            self.target,
            strikes,
            self.nudges + count(nudging),
            nudging,
        )

        enter = ~self.active & ~feasible & (stuck | (strikes >= K("tr_n", 3)))
        fresh = Restoration.at(problem, point, sizes, enter, scaled)
        fresh = eqx.tree_at(lambda r: r.nudges, fresh, self.nudges)
        return select(enter, fresh, going_on), least & ~nudging
