"""The search along a direction: backtracking on an arc, and extending a short step."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Count, Flag, Scalar, dot, epsilon, max_abs, only_if
from .._config import LineSearchConfig
from .._problem import Point, Problem
from .._scaling import Sizes
from .penalty import PenaltyMerit

# A step is extended while the merit function falls at this share of its first slope.
_STILL_STEEP = 0.7

# How far a trial may break a row, relative to its size: within a full step, and beyond.
_BREACH = 10.0
_EXTENDED_BREACH = 1e-4


class Direction(eqx.Module):
    """A step d, its multipliers, and the curvature d'Bd that its model gave it.

    `correct(error)` is the least change of d that cancels `error` in the active rows.
    A `forced` step is taken wherever it leads, so long as that is finite.
    """

    d: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    curvature: Scalar
    correct: Callable[[Float[Array, " m"]], Float[Array, " n"]]
    forced: Flag


class Search(eqx.Module):
    """The accepted point, which is the start (with `alpha` zero) after a failure.
    `agreement` is the decrease achieved over the decrease predicted."""

    point: Point
    alpha: Scalar
    agreement: Scalar
    evaluations: Count
    corrected: Flag

    @property
    def succeeded(self) -> Flag:
        return self.alpha > 0


class _Trials(eqx.Module):
    latest: Search
    bend: Float[Array, " n"]
    next_alpha: Scalar
    best_alpha: Scalar
    best_change: Scalar
    too_far: Scalar
    settling: Flag
    done: Flag


class _Path(eqx.Module):
    """The merit function along x + alpha d + alpha^2 bend, projected into the box."""

    problem: Problem
    merit: PenaltyMerit
    start: Point
    sizes: Sizes
    direction: Direction
    value: Scalar
    slope: Scalar
    noise: Scalar
    credit: Scalar
    rows_slope: Float[Array, " m"]

    def at(self, alpha: Scalar, bend: Float[Array, " n"]) -> Point:
        problem, x, d = self.problem, self.start.x, self.direction.d
        moved = problem.project(x + alpha * (d + alpha * bend))
        # x + (bound - x) can miss the bound.
        lands = (alpha >= 1) & (bend == 0)
        moved = jnp.where(lands & (d <= problem.lower - x), problem.lower, moved)
        moved = jnp.where(lands & (d >= problem.upper - x), problem.upper, moved)
        return problem.evaluate(moved)

    def change(self, point: Point, alpha: Scalar, was_cut: Flag) -> Scalar:
        """The change in merit; from slopes, where the values are lost in rounding."""
        d, multipliers = self.direction.d, self.direction.multipliers
        turn = self.merit.objective_weight * dot(
            point.gradient - self.start.gradient, d
        )
        turn = turn - dot(multipliers, point.jacobian.mv(d) - self.rows_slope)
        measured = self.merit.value(point.f, point.c) - self.value
        estimate = alpha * (self.slope + turn / 2)
        # Slopes that promised a fall where values showed a rise must be seen to turn.
        credible = ~was_cut | (turn > -0.01 * self.slope)
        lost = jnp.abs(measured) <= self.noise
        return jnp.where(lost, jnp.where(credible, estimate, 0), measured)

    def breaks_rows(self, c: Float[Array, " m"], allowance: Scalar | float) -> Flag:
        """Whether a violation has grown by more than `allowance` times its row's size.
        Far from the feasible set an l1 merit function may fall without limit."""
        before = jnp.abs(self.problem.breach(self.start.c))
        room = allowance * (
            jnp.abs(self.start.c) + self.sizes.rows + jnp.abs(self.rows_slope)
        )
        grown = (jnp.abs(self.problem.breach(c)) > before + room) & (room > 0)
        return jnp.any(grown) & (self.merit.objective_weight > 0)

    def steepness(self, point: Point, alpha: Scalar) -> Scalar:
        """The slope beyond `point`, as a share of the first; 0 if rows break."""
        inside = (point.x > self.problem.lower) & (point.x < self.problem.upper)
        onward = jnp.where(inside, alpha * self.direction.d, 0)
        c = point.c + point.jacobian.mv(onward)
        change = self.merit.change(dot(point.gradient, onward), point.c, c)
        return jnp.where(
            self.breaks_rows(c, _EXTENDED_BREACH), 0, change / (alpha * self.slope)
        )


def _cut(path: _Path, alpha: Scalar, change: Scalar, trials: Count) -> Scalar:
    """The minimiser of the interpolating parabola, kept within safe limits."""
    minimiser = -alpha * path.slope / (2 * (change - alpha * path.slope))
    # After three misses the step is off by decades, not by a factor.
    limits = jnp.array([[0.1, 0.5], [0.01, 0.2]], alpha.dtype)
    least, most = jnp.where(trials < 4, *limits)
    return alpha * jnp.clip(jnp.where(minimiser >= 0, minimiser, 0.25), least, most)


class LineSearch(eqx.Module):
    """Finds a step with Armijo's decrease, from a single call site of the problem.

    When curved constraints spoil a trial (the Maratos effect), the path is bent to
    follow them and the same length is tried again. Rather than hold a second Jacobian,
    the search evaluates again when it must return to an earlier point.
    """

    config: LineSearchConfig = eqx.field(static=True)

    def search(
        self,
        problem: Problem,
        merit: PenaltyMerit,
        start: Point,
        sizes: Sizes,
        direction: Direction,
        credit: Scalar,
    ) -> Search:
        """`credit` is a rise in merit that may be accepted in place of a decrease."""
        d, rows_slope = direction.d, start.jacobian.mv(direction.d)
        slope = merit.change(dot(start.gradient, d), start.c, start.c + rows_slope)
        # In exact arithmetic the slope is already below -d'Bd.
        slope = jnp.minimum(slope, -direction.curvature)
        value, noise = merit.value(start.f, start.c), merit.noise(start, sizes)
        path = _Path(
            problem,
            merit,
            start,
            sizes,
            direction,
            value,
            slope,
            noise,
            credit,
            rows_slope,
        )
        length = max_abs(d / sizes.x)

        zero, no = jnp.zeros((), d.dtype), jnp.array(False)
        nothing = Search(start, zero, zero, jnp.zeros((), jnp.int32), no)
        first = jnp.minimum(1, 1e10 / length)
        return jax.lax.while_loop(
            lambda trials: ~trials.done,
            lambda trials: self._trial(path, length, trials),
            _Trials(
                nothing, jnp.zeros_like(d), first, zero, zero, zero + jnp.inf, no, no
            ),
        ).latest

    def _trial(self, path: _Path, length: Scalar, trials: _Trials) -> _Trials:
        alpha, evaluations = trials.next_alpha, trials.latest.evaluations + 1
        point, eps = path.at(alpha, trials.bend), epsilon(alpha)
        was_cut, improving = jnp.isfinite(trials.too_far), trials.best_alpha > 0
        change = path.change(point, alpha, was_cut)
        finite = point.is_finite() & jnp.isfinite(change)
        allowance = jnp.where(
            alpha > 1, _EXTENDED_BREACH, jnp.full_like(alpha, _BREACH)
        )
        broken = path.breaks_rows(point.c, allowance)
        enough = jnp.minimum(
            self.config.armijo_c1 * alpha * path.slope, trials.best_change
        )
        enough = enough + jnp.where(improving, 0, path.credit)
        negligible = (evaluations == 1) & (length <= 4 * eps)
        good = finite & (
            ((change <= enough) & ~broken) | negligible | path.direction.forced
        )
        may_go_on = evaluations < self.config.max_steps

        may_bend = finite & ~good & ~improving & ~trials.latest.corrected & may_go_on
        bend, bent = self._bend(path, length, point, alpha, change - enough, may_bend)
        best = jnp.where(good, alpha, trials.best_alpha)
        too_far = jnp.where(good | bent, trials.too_far, alpha)

        # Wolfe's condition: a step that ends on a steep slope teaches the model little.
        steepness = path.steepness(point, alpha)
        short = jnp.where(good, steepness > _STILL_STEEP, improving) & (path.slope < 0)
        lengthen = short & (too_far > 1.3 * best) & may_go_on & ~path.direction.forced
        extrapolated = alpha * jnp.clip(1 / jnp.maximum(1 - steepness, 0.1), 2)
        longer = jnp.minimum(
            jnp.where(good, extrapolated, jnp.inf), jnp.sqrt(best * too_far)
        )

        shorter = _cut(path, alpha, jnp.where(finite, change, jnp.nan), evaluations)
        hopeless = ~(shorter * length > eps) | ~may_go_on
        settle = ~good & ~bent & ~lengthen & (improving | hopeless)
        corrected = trials.latest.corrected | bent
        return _Trials(
            Search(point, alpha, change / (alpha * path.slope), evaluations, corrected),
            jnp.where(bent, bend, trials.bend),
            jnp.select([lengthen, bent, settle], [longer, alpha, best], shorter),
            best,
            jnp.where(good, change, trials.best_change),
            too_far,
            settling=settle,
            done=trials.settling | (good & ~lengthen),
        )

    def _bend(
        self,
        path: _Path,
        length: Scalar,
        point: Point,
        alpha: Scalar,
        excess: Scalar,
        allowed: Flag,
    ) -> tuple[Float[Array, " n"], Flag]:
        """The second-order correction, and whether it is worth following."""
        straight = jnp.zeros_like(point.x)
        if point.c.size == 0:
            return straight, jnp.array(False)
        linear = path.start.c + alpha * path.rows_slope
        to_blame = path.merit.change(0 * alpha, linear, point.c) > excess / 2
        wanted = allowed & to_blame
        bend = only_if(
            wanted,
            lambda: path.direction.correct(point.c - linear) / alpha**2,
            straight,
        )
        # A correction as long as the step is not of second order.
        return bend, wanted & (alpha * max_abs(bend / path.sizes.x) <= length)
