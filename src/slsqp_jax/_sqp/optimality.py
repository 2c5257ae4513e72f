"""The optimality test: the only source of `successful`.

Each residual must be small in the caller's units, which is what was asked for, and also
small beside the problem's own sizes, so that tiny units cannot pass it. Only rounding
error excuses it from either.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import (
    Flag,
    Scalar,
    epsilon,
    max_abs,
    only_if,
    positive_or,
    scatter,
)
from .._problem.problem import Point, Problem
from .._problem.scaling import Scales, Sizes


class Residuals(eqx.Module):
    """Sign-correct multipliers, zero on whatever is inactive, and the max norms of the
    KKT residuals they leave. A bound's multiplier is positive at a lower bound."""

    multipliers: Float[Array, " m"]
    bound_multipliers: Float[Array, " n"]
    stationarity: Scalar
    feasibility: Scalar
    complementarity: Scalar
    # What stationarity and complementarity may be, in the caller's units.
    tolerance: Scalar


class Verdict(eqx.Module):
    """What the test found at one point.

    - `optimal`: the whole test is met.
    - `acceptable`: it is met with the slope at the start in place of the local
        curvature, which a flat minimum lacks.
    - `at_rounding`: it is met to within the change that rounding x would cause.
    - `error`: the largest residual relative to the start, for measuring progress.
    - `probed`: whether the test took an extra gradient.
    """

    residuals: Residuals
    feasible: Flag
    optimal: Flag
    acceptable: Flag
    at_rounding: Flag
    error: Scalar
    probed: Flag

    @property
    def is_tolerable(self) -> Flag:
        """Whether the point is a solution, should no more steps be taken."""
        return self.optimal | self.acceptable | self.at_rounding


def _sensitivity(
    problem: Problem, point: Point, sizes: Sizes, multipliers: Array, gradient: Array
) -> Float[Array, " n"]:
    """How fast the Lagrangian's gradient changes with a relative move of x.

    It is measured here, by one more gradient. The Hessian model would not do, as it
    remembers the curvature of a steep start.
    """
    h = epsilon(point.x) ** 0.5
    x = problem.inwards(point.x, h * sizes.x * scatter(point.x))
    change = problem.lagrangian_gradient(x, multipliers) - gradient
    return positive_or(jnp.abs(change) / h, 0.0)


class KKTTest(eqx.Module):
    """The noises are the errors in a Lagrangian that is not exact: in each entry of its
    gradient, which the residual is allowed, and in its value. Any field may be an
    array, whose new values compile nothing."""

    rtol: Any
    atol: Any
    gradient_noise: Any = 0.0
    value_noise: Any = 0.0

    def tolerances(
        self, like: Float[Array, "..."]
    ) -> tuple[Scalar | float, Scalar | float]:
        """`rtol` and `atol`, floored at what the dtype can deliver."""
        eps = epsilon(like)
        larger = jnp.maximum if eqx.is_array(self.rtol) else max
        return larger(self.rtol, 128 * eps), larger(self.atol, 8 * eps)

    def row_tolerance(self, scales: Scales, sizes: Sizes) -> Float[Array, " m"]:
        _, atol = self.tolerances(sizes.x)
        own_size = jnp.minimum(jnp.maximum(sizes.rows, 1e-3 * scales.rows), 1)
        return jnp.maximum(atol * own_size, 4 * epsilon(sizes.x) * sizes.terms)

    def _residuals(
        self, problem: Problem, point: Point, sizes: Sizes, multipliers: Array
    ) -> tuple[Residuals, Float[Array, " n"]]:
        """The residuals, and the Lagrangian's gradient before the bounds act on it."""
        gradient = point.gradient - point.jacobian.rmv(multipliers)
        gap = jnp.where(gradient > 0, point.x - problem.lower, problem.upper - point.x)
        at_bound = gap <= 16 * epsilon(gap) * sizes.x
        bound_multipliers = jnp.where(at_bound, gradient, 0)
        complementarity = jnp.maximum(
            max_abs(multipliers * point.c),
            max_abs(jnp.where(at_bound, gradient * gap, 0)),
        )
        crossed = jnp.max(problem.lower - problem.upper, initial=0.0)
        return Residuals(
            multipliers,
            bound_multipliers,
            max_abs(gradient - bound_multipliers),
            jnp.maximum(max_abs(problem.breach(point.c)), crossed),
            complementarity,
            self.tolerances(gap)[0] * jnp.maximum(max_abs(point.gradient), 1),
        ), gradient

    def judge(
        self,
        problem: Problem,
        point: Point,
        scales: Scales,
        sizes: Sizes,
        multipliers: Float[Array, " m"],
        moved: Scalar | None,
    ) -> Verdict:
        """Test `point`, reached by a step of relative length `moved` (`None` at the
        start, which is not worth an extra gradient)."""
        (rtol, _), eps = self.tolerances(point.x), epsilon(point.x)
        allowed = self.row_tolerance(scales, sizes)
        breach = jnp.abs(problem.breach(point.c))
        feasible = jnp.all(breach <= allowed) & jnp.all(problem.lower <= problem.upper)
        # Where the gradient vanishes, zero multipliers are exact.
        active = (point.c <= allowed) | problem.is_equality
        multipliers = jnp.where(active & (sizes.objective > 0), multipliers, 0)
        residuals, gradient = self._residuals(problem, point, sizes, multipliers)
        residual = jnp.abs(gradient - residuals.bound_multipliers)

        asked = residuals.tolerance
        slack = jnp.maximum(jnp.abs(point.c) - 4 * eps * sizes.terms, 0)
        # Huge multipliers must loosen nothing: forces count up to 100 times f's slope.
        most = 100 * jnp.maximum(sizes.objective, scales.objective)
        tight = max_abs(multipliers * slack) <= jnp.minimum(asked, rtol * most)
        ready = feasible & tight & point.is_finite()
        terms = only_if(
            ready,
            lambda: jnp.abs(point.gradient) + point.jacobian.abs_rmv(multipliers),
            jnp.zeros_like(residual),
        )

        def stationary(sensitivity: Array, rounding: Array | float = 0.0) -> Flag:
            size = jnp.minimum(terms, most / sizes.x) + sensitivity
            # A variable that nothing depends on is judged beside the others.
            own = rtol * size + 128 * eps * max_abs(size * sizes.x) / sizes.x
            excused = rounding + self.gradient_noise
            return jnp.all(residual <= jnp.maximum(jnp.minimum(asked, own), excused))

        sensitivity, probed = jnp.zeros_like(residual), jnp.array(False)
        as_asked = residuals.stationarity <= asked
        if moved is not None:
            probed = ready & ~stationary(sensitivity) & (as_asked | (moved <= eps**0.5))
            sensitivity = only_if(
                probed,
                lambda: _sensitivity(problem, point, sizes, multipliers, gradient),
                sensitivity,
            )
        # A gradient any more sensitive than this marks a pole or a kink.
        curvature = jnp.minimum(sensitivity, 2e12 * asked / rtol)
        gain = max_abs(residual * sizes.x)
        relative = gain / positive_or(scales.objective, 1.0)
        # A steep start alone must not excuse a slope that would still change f.
        spent = (gain <= rtol * jnp.abs(point.f)) | (relative <= 128 * eps)
        return Verdict(
            residuals,
            feasible,
            optimal=ready & stationary(sensitivity),
            acceptable=ready & as_asked & (relative <= rtol) & spent,
            at_rounding=ready & stationary(sensitivity, 8 * eps * curvature),
            error=jnp.maximum(
                relative, max_abs(breach / positive_or(scales.rows, 1.0))
            ),
            probed=probed,
        )
