"""A search for the strong Wolfe conditions (Nocedal and Wright, 2006, section 3.5)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._common.arrays import Flag, Scalar, select
from .._common.checks import check_number
from .._common.control import only_if
from .backtracking import Backtracking
from .line import AbstractLineSearch, Line, Search, check_armijo

# Each trial lies between these shares of the way from the low end to the high one, so
# that the bracket always shrinks. The first is small because the minimiser is often
# very near the low end, after a step that was far too long.
_MIN_SHARE, _MAX_SHARE = 0.01, 0.9
# The shares used where interpolation fails: bisection if the high end is no higher, and
# a tenfold retreat if it is higher or undefined, and so may be far too distant.
_BISECTION, _RETREAT = 0.5, 0.1


class _End(NamedTuple):
    alpha: Scalar
    change: Scalar
    slope: Scalar


class _Bracket(NamedTuple):
    """`low` is the best end so far, and slopes down towards `high`."""

    latest: Search
    low: _End
    high: _End
    found: Flag


def _interpolate(low: _End, high: _End) -> Scalar:
    """The minimiser of the cubic through both ends, kept clear of them."""
    width = high.alpha - low.alpha
    first, last, rise = width * low.slope, width * high.slope, high.change - low.change
    # Hermite interpolation on [0, 1], where the ends have slopes `first` and `last`.
    theta = first + last - 3 * rise
    root = jnp.sqrt(theta**2 - first * last)
    cubic = 1 - (last + root - theta) / (last - first + 2 * root)
    # After a steep rise the cubic's minimiser can be too far out. If the quadratic's,
    # which ignores the slope at `high`, is nearer to `low`, their mean is taken.
    quadratic = -first / (2 * (rise - first))
    share = jnp.where((rise > 0) & (quadratic < cubic), (cubic + quadratic) / 2, cubic)
    finite = jnp.isfinite(share)
    share = jnp.where(finite, share, jnp.where(rise <= 0, _BISECTION, _RETREAT))
    return low.alpha + jnp.clip(share, _MIN_SHARE, _MAX_SHARE) * width


class StrongWolfe(AbstractLineSearch):
    """Finds a step with Armijo's decrease at which the slope has flattened.

    No step is longer than the subproblem's, which is taken if it is still downhill at
    its end. The search backs away from points where a function is undefined. If it
    fails, `fallback` searches the same line under an l1 merit function.

    **Arguments:**

    - `max_steps`, `armijo_c1`: as in `LineSearchConfig`.
    - `wolfe_c2`: the share of the first slope that may be left, in either sign.
    - `min_step`: the search fails rather than go below this. An augmented Lagrangian
        whose slope is barely negative would otherwise take ever shorter steps.
    - `fallback`: another line search, or `None` to fail at once.
    """

    max_steps: int = eqx.field(static=True, default=10)
    armijo_c1: float = eqx.field(static=True, default=1e-4)
    wolfe_c2: float = eqx.field(static=True, default=0.9)
    min_step: float = eqx.field(static=True, default=1e-2)
    fallback: AbstractLineSearch | None = eqx.field(default_factory=Backtracking)

    needs_smooth_merit: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_armijo(self.max_steps, self.armijo_c1)
        check_number("wolfe_c2", self.wolfe_c2, positive=True, below=1)
        check_number("min_step", self.min_step, below=1)
        if self.wolfe_c2 <= self.armijo_c1:
            raise ValueError(
                "`wolfe_c2` must exceed `armijo_c1`, or no step need pass."
            )
        fallback = self.fallback
        if not isinstance(fallback, AbstractLineSearch | None):
            raise TypeError(f"`fallback` must be a line search, not {fallback!r}.")
        if fallback is not None and fallback.needs_smooth_merit:
            raise ValueError(
                "`fallback` searches an l1 merit function, which is not smooth. Use "
                "`Backtracking()`."
            )

    def search(self, line: Line) -> Search:
        downhill = (line.slope < 0) | line.direction.forced

        def unfinished(bracket: _Bracket) -> Flag:
            spent = bracket.latest.evaluations >= self.max_steps
            short = bracket.latest.succeeded & (
                _interpolate(bracket.low, bracket.high) < self.min_step
            )
            return downhill & ~bracket.found & ~spent & ~short

        start = _End(line.origin.alpha, line.origin.change, line.slope)
        latest, _, _, found = jax.lax.while_loop(
            unfinished,
            lambda bracket: self._zoom(line, bracket),
            _Bracket(Search(line.origin, 0), start, start, jnp.array(False)),
        )
        own = Search(select(found, latest.trial, line.origin), latest.evaluations)
        if (fallback := self.fallback) is None:
            return own

        def fall_back() -> Search:
            other = fallback.search(line.with_l1())
            evaluations = own.evaluations + other.evaluations
            return Search(other.trial, evaluations, other.corrected)

        return only_if(~found, fall_back, own)

    def _zoom(self, line: Line, bracket: _Bracket) -> _Bracket:
        latest, low, high, _ = bracket
        first = latest.evaluations == 0
        trial = line.at(jnp.where(first, 1, _interpolate(low, high)))
        new = _End(trial.alpha, trial.change, line.slope_at(trial))
        enough = jnp.minimum(self.armijo_c1 * new.alpha * line.slope, low.change)
        decreased = new.change <= enough
        curvature_met = jnp.abs(new.slope) <= -self.wolfe_c2 * line.slope
        overshot = new.slope * (new.alpha - low.alpha) >= 0
        latest = Search(trial, latest.evaluations + 1)
        new_low = select(decreased, new, low)
        new_high = select(decreased, select(overshot, low, high), new)
        # A step that is still downhill would have to grow to meet the curvature
        # condition. At the full step, or short of an undefined point, decrease will do.
        cannot_grow = ~overshot & (first | jnp.isnan(high.change))
        found = decreased & (curvature_met | cannot_grow)
        return _Bracket(latest, new_low, new_high, found)
