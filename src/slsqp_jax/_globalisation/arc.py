"""The default search: backtracking on an arc, and extending a short step."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar, dot, epsilon, max_abs, only_if
from .._common.loops import while_unfinished
from .line import AbstractLineSearch, Line, Search, Trial, check_armijo

# A step is extended while the merit function falls at this share of its first slope.
_STILL_STEEP = 0.7

# How far a trial may break a row, relative to its size: within a full step, and beyond.
_BREACH = 10.0
_EXTENDED_BREACH = 1e-4


class _Trials(eqx.Module):
    latest: Search
    bend: Float[Array, " n"]
    next_alpha: Scalar
    best_alpha: Scalar
    best_change: Scalar
    too_far: Scalar
    settling: Flag
    done: Flag


def _breaks_rows(line: Line, c: Float[Array, " m"], allowance: Scalar | float) -> Flag:
    """Whether a violation has grown by more than `allowance` times its row's size.
    Far from the feasible set an l1 merit function may fall without limit."""
    direction, first = line.direction, line.direction.start.c
    before, after = jnp.abs(direction.breach(first)), jnp.abs(direction.breach(c))
    room = allowance * (
        jnp.abs(first) + direction.sizes.rows + jnp.abs(line.rows_slope)
    )
    return jnp.any((after > before + room) & (room > 0)) & ~line.merit.restoring


def _steepness(line: Line, trial: Trial) -> Scalar:
    """The slope beyond `trial`, as a share of the first; 0 if rows break."""
    point, alpha = trial.point, trial.alpha
    inside = (point.x > line.problem.lower) & (point.x < line.problem.upper)
    onward = jnp.where(inside, alpha * line.direction.d, 0)
    c, df = point.c + point.jacobian.mv(onward), dot(point.gradient, onward)
    change = line.merit.change(df, (point.c, alpha), (c, 2 * alpha))
    broken = _breaks_rows(line, c, _EXTENDED_BREACH)
    return jnp.where(broken, 0, change / (alpha * line.slope))


def _cut(line: Line, trial: Trial, trials: Count) -> Scalar:
    """The minimiser of the interpolating parabola, kept within safe limits."""
    share = line.parabola(trial)
    # After three misses the step is off by decades, not by a factor.
    limits = jnp.array([[0.1, 0.5], [0.01, 0.2]], share.dtype)
    least, most = jnp.where(trials < 4, *limits)
    return trial.alpha * jnp.clip(jnp.where(share >= 0, share, 0.25), least, most)


def _bend(
    line: Line, trial: Trial, excess: Scalar, allowed: Flag
) -> tuple[Float[Array, " n"], Flag]:
    """The second-order correction, and whether it is worth following."""
    direction, c, alpha = line.direction, trial.point.c, trial.alpha
    straight = jnp.zeros_like(direction.d)
    if c.size == 0:
        return straight, jnp.array(False)
    linear = direction.start.c + alpha * line.rows_slope
    to_blame = line.merit.change(0 * alpha, (linear, alpha), (c, alpha)) > excess / 2
    wanted = allowed & to_blame
    bend = only_if(wanted, lambda: direction.correct(c - linear) / alpha**2, straight)
    # A correction as long as the step is not of second order.
    return bend, wanted & (alpha * max_abs(bend / direction.sizes.x) <= line.length)


class ArcSearch(AbstractLineSearch):
    """The default search: Armijo's decrease, from a single call site of the problem.

    When curved constraints spoil a trial (the Maratos effect), the path is bent to
    follow them and the same length is tried again. A step that ends on a steep slope is
    extended. Rather than hold a second Jacobian, the search evaluates again when it
    must return to an earlier point.

    **Arguments:**

    - `max_steps`, `armijo_c1`: as in `LineSearchConfig`.
    """

    max_steps: int = eqx.field(static=True, default=20)
    armijo_c1: float = eqx.field(static=True, default=1e-4)

    def __check_init__(self) -> None:
        check_armijo(self.max_steps, self.armijo_c1)

    def search(self, line: Line) -> Search:
        zero, no = jnp.zeros_like(line.slope), jnp.array(False)
        nothing, straight = Search(line.origin, 0), jnp.zeros_like(line.direction.d)
        first = jnp.minimum(1, 1e10 / line.length)
        return while_unfinished(
            lambda trials: ~trials.done,
            lambda trials: self._try(line, trials),
            _Trials(nothing, straight, first, zero, zero, zero + jnp.inf, no, no),
            order=straight.size + line.rows_slope.size,
        ).latest

    def _try(self, line: Line, trials: _Trials) -> _Trials:
        alpha, evaluations = trials.next_alpha, trials.latest.evaluations + 1
        was_cut, improving = jnp.isfinite(trials.too_far), trials.best_alpha > 0
        trial, eps = line.on_arc(alpha, trials.bend, was_cut), epsilon(alpha)
        change, forced = trial.change, line.direction.forced
        finite = jnp.isfinite(change)
        allowance = jnp.where(
            alpha > 1, _EXTENDED_BREACH, jnp.full_like(alpha, _BREACH)
        )
        broken = _breaks_rows(line, trial.point.c, allowance)
        enough = jnp.minimum(self.armijo_c1 * alpha * line.slope, trials.best_change)
        enough = enough + jnp.where(improving, 0, line.credit)
        negligible = (evaluations == 1) & (line.length <= 4 * eps)
        good = finite & (((change <= enough) & ~broken) | negligible | forced)
        may_go_on = evaluations < self.max_steps

        may_bend = finite & ~good & ~improving & ~trials.latest.corrected & may_go_on
        bend, bent = _bend(line, trial, change - enough, may_bend)
        best = jnp.where(good, alpha, trials.best_alpha)
        too_far = jnp.where(good | bent, trials.too_far, alpha)

        # Wolfe's condition: a step that ends on a steep slope teaches the model little.
        steepness = _steepness(line, trial)
        short = jnp.where(good, steepness > _STILL_STEEP, improving) & (line.slope < 0)
        lengthen = short & (too_far > 1.3 * best) & may_go_on & ~forced
        extrapolated = alpha * jnp.clip(1 / jnp.maximum(1 - steepness, 0.1), 2)
        longer = jnp.minimum(
            jnp.where(good, extrapolated, jnp.inf), jnp.sqrt(best * too_far)
        )

        shorter = _cut(line, trial, evaluations)
        hopeless = ~(shorter * line.length > eps) | ~may_go_on
        settle = ~good & ~bent & ~lengthen & (improving | hopeless)
        return _Trials(
            Search(trial, evaluations, trials.latest.corrected | bent),
            jnp.where(bent, bend, trials.bend),
            jnp.select([lengthen, bent, settle], [longer, alpha, best], shorter),
            best,
            jnp.where(good, change, trials.best_change),
            too_far,
            settling=settle,
            done=trials.settling | (good & ~lengthen),
        )
