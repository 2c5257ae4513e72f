"""A function's Jacobian at one point, and its error."""

from typing import Any, NamedTuple

import numpy as np

from .estimate import Estimate, estimate, newton_lengths
from .function import DOUBLE, Function, Matrix, Values, Vector
from .stencil import VISIBLE, Mask, Stencil, along_axes
from .steps import Search, longest_step

# The usual five-point step, relative to x, is the precision to this power. At 1/4 the
# quartic term of an ordinary function would show, and at 1/3 noise would cost a digit.
_USUAL_POWER = 0.3
# Forward differences serve while their error is below this share of the steepest slope.
_FORWARD_ERROR = 1e-4
# What looks like noise may be the function itself on a finer scale, as when a period is
# short beside a date. The search is repeated with steps shorter by each of these
# factors; at the start also for any variable of the size that follows the factor.
_FINER = ((1e-4, 0.0), (1e-8, 1e4))
# Noise of this share of the value at the start would leave nothing to minimise.
_INCREDIBLE = 0.01
# A kink is rounded over this share of a variable's typical size. The solver can still
# place x to a millionth of that.
_KINK_STEP = 1e-8


class Domain(NamedTuple):
    """The bounds and the typical sizes of the variables. The caller may choose the
    step, as `absolute` or `relative`."""

    lower: Vector
    upper: Vector
    typical: Vector
    absolute: Any = None
    relative: Any = None

    @classmethod
    def around(cls, x: Vector, lower: Vector, upper: Vector, *steps: Any) -> "Domain":
        """A large start says nothing of the answer's size, and nor does a zero."""
        typical = np.where(x == 0, np.abs(x).max(initial=0) or 1.0, np.abs(x))
        return cls(lower, upper, np.minimum(typical, 1), *steps)

    @property
    def is_callers(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def sizes(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), self.typical)

    def usual_step(self, x: Vector, relative: float) -> Vector:
        """The caller's step, or else `relative` times the size of x."""
        if self.absolute is not None:
            return np.maximum(np.abs(self.absolute), 4 * DOUBLE * np.abs(x))
        if self.relative is not None:
            return np.abs(self.relative) * np.maximum(np.abs(x), 1)
        return relative * self.sizes(x)


class Calibration(NamedTuple):
    """What the search at one point hands on to the next.

    - `stretch`: each step, over the usual one.
    - `quantum`: the height of the stairs in each entry, if the function is rounded.
    - `lengths`: the scale on which each variable acts, where that is clearly small.
    - `suits_forward`: whether forward differences would be accurate enough to step by.
    - `located`: whether the function showed which way it falls, or that it does not.
    """

    stretch: Vector | float = 1.0
    quantum: Matrix | float = 0.0
    lengths: Vector | float = np.inf
    suits_forward: bool = True
    located: bool = True

    def forgotten(self) -> "Calibration":
        """With which to measure the quantum again."""
        return Calibration(np.minimum(self.stretch, 1))


def forward_step(
    function: Function, x: Vector, domain: Domain, calibration: Calibration
) -> Vector:
    relative = function.precision**0.5
    step = domain.usual_step(x, relative)
    if domain.is_callers:
        return step
    step = np.minimum(step * calibration.stretch, relative * np.maximum(np.abs(x), 1))
    return np.maximum(step, 4 * DOUBLE * np.abs(x))


def forward(
    function: Function, x: Vector, values: Values, domain: Domain, step: Vector
) -> Estimate:
    """Forward differences, at n calls. Their `error` is only that of rounding, so they
    can guide a step but cannot judge a solution."""
    above, below = domain.upper - x, x - domain.lower
    moved = x + np.where(above >= np.minimum(below, step), step, -step)
    moved = np.minimum(np.maximum(moved, domain.lower), domain.upper)
    (index,) = np.nonzero(moved != x)
    found = function.values_at(along_axes(x, index, moved[index]))
    jacobian, error = np.zeros((2, values.size, x.size))
    step = (moved - x)[index]
    with np.errstate(all="ignore"):
        jacobian[:, index] = (found - values).T / step
        noise = function.precision * (np.abs(values) + np.abs(jacobian) @ np.abs(x))
        error[:, index] = noise[:, None] / np.abs(step)
    return Estimate(jacobian, error, noise / 4, np.zeros(values.size, bool))


def five_point(
    function: Function,
    x: Vector,
    values: Values,
    domain: Domain,
    before: Calibration,
    far: bool = False,
) -> tuple[Estimate, Calibration]:
    """Differences of fourth order, at 4 n + 14 calls if the steps of `before` still
    suit. `far` is as for `Search.lengthen`."""
    relative, first = function.precision**_USUAL_POWER, function.calls == 1
    usual = domain.usual_step(x, relative)
    near = 2 * np.maximum(usual, relative * np.maximum(np.abs(x), 1))

    def search(step: Vector) -> Search:
        stencil = Stencil(function, x, values, (domain.lower, domain.upper), near)
        quantum = np.zeros((values.size, x.size)) + before.quantum
        found = Search(stencil, usual, _KINK_STEP * domain.typical, step, quantum)
        found.shorten()
        found.lengthen(far)
        return found

    best = search(usual * before.stretch)
    for factor, least in _FINER:
        suspect = first & (np.abs(x) >= least)
        if not (lost := _is_lost(best, suspect)).any():
            break
        finer = search(usual * np.where(lost, factor, before.forgotten().stretch))
        best = finer if _is_lost(finer, suspect).sum() < lost.sum() else best
    return estimate(best), _calibration(best, domain)


def _is_lost(search: Search, suspect: Mask) -> Mask:
    """Whether a variable seems to cause noise and nothing else; or is `suspect`, and
    the noise is too much to be believed."""
    size = np.abs(search.stencil.values)
    rough = search.stencil.is_rough(search.noise)
    lost = search.is_silent & search.fit.signal[rough].any(axis=0)
    return lost | suspect & (search.noise > _INCREDIBLE * size).any()


def _calibration(search: Search, domain: Domain) -> Calibration:
    fit, x, silent = search.fit, search.stencil.x, search.is_silent
    movable = fit.step != 0
    step = np.where(movable, np.abs(fit.step), search.usual)
    # A variable that has no effect here may have one at the next point.
    kept = np.where(silent, np.minimum(step, longest_step(x)), step)
    found = Calibration(kept / search.usual, search.quantum)

    h, sizes = forward_step(search.stencil.function, x, domain, found), domain.sizes(x)
    with np.errstate(all="ignore"):
        error = 2 * search.deviation(fit) / h + fit.quadratic / step * (h / step)
        error = np.where(fit.signal > 0, error * sizes, 0)
        steepest = np.abs(fit.slope * sizes).max(axis=1, keepdims=True)
    at_minimum = search.rose and not search.fell
    # Near a minimum the Newton length is short whatever the scale, so it counts only
    # down to 1. A step that had to be cut is evidence at any scale.
    cut = (step < search.usual) & ~silent & (search.excess(fit) <= VISIBLE).all(axis=0)
    lengths = np.where(cut & movable, sizes * found.stretch, np.inf)
    return found._replace(
        lengths=np.minimum(lengths, np.maximum(newton_lengths(search), 1)),
        suits_forward=bool((error <= _FORWARD_ERROR * steepest).all()),
        located=at_minimum or not silent.all() or not movable.any(),
    )
