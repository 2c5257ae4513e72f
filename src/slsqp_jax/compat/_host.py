"""A problem made of Python functions."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._problem.differences import DOUBLE, Function, Linearisation, Stencil, Vector
from ._constraints import Block, split

# The most error in a gradient, relative to the slope, that a solution may be excused.
_MOST_EXCUSED = 1e-3


class HostProblem:
    """The objective as row zero, and then the equalities and the inequalities.
    `scatter` is the noise that has been measured in each row."""

    def __init__(
        self, objective: Function, blocks: Sequence[Block], x: Vector, stencil: Stencil
    ):
        rest = [Function(f"`{b.name}`", b.fun, b.jac, b.args) for b in blocks]
        self.functions, self.stencil, self.gradients = [objective, *rest], stencil, 0
        values = [function.values(x) for function in self.functions]
        equalities, inequalities = split(blocks, [v.size for v in values[1:]])
        self.sides = equalities + inequalities
        self.m_eq = sum(len(side.index) for side in equalities)
        self.limits = np.concatenate([[0.0], *(side.limit for side in self.sides)])
        self._recent: dict[tuple[bytes, bool], Linearisation] = {}
        self._linearise(x, values)
        self.first_gradient = self.at(x).jacobian[0]
        self.scatter = np.zeros_like(self.limits)

    @property
    def is_differenced(self) -> bool:
        return any(function.jac is None for function in self.functions)

    def spacing(self, x: Vector) -> Vector:
        """The step of the differences in each variable, which points into the box."""
        return self.stencil.points(x, self.functions[0].precision)[0] - x

    def at(self, x: Vector) -> Linearisation:
        if (key := (x.tobytes(), self.stencil.central)) not in self._recent:
            self._linearise(x, [function.values(x) for function in self.functions])
        self.x, self.latest = x, self._recent[key]
        return self.latest

    def _rows(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """From one array for each function to one row for each of the problem's."""
        rows = (side.of(parts[1 + side.block]) for side in self.sides)
        return np.concatenate([parts[0], *rows])

    def _linearise(self, x: Vector, values: list[np.ndarray]) -> None:
        if all(np.isfinite(v).all() for v in values):
            self.gradients += 1
            pairs = zip(self.functions, values, strict=True)
            parts = [function.linearise(x, v, self.stencil) for function, v in pairs]
        else:  # The solver will back away, and a `jac` might raise an error here.
            parts = [(v, *np.full((3, v.size, x.size), np.nan)) for v in values]
        rows, *derivatives = map(self._rows, zip(*parts, strict=True))
        # A search or a test may look at a point or two beyond the one that is kept.
        self._recent = dict(list(self._recent.items())[-2:])
        found = Linearisation(rows - self.limits, *derivatives)
        self._recent[x.tobytes(), self.stencil.central] = found

    def measure_noise(self, x: Vector) -> None:
        """A function may be noisier than rounding, as the result of an inner iteration
        is. Over so short a line, its third differences are nothing else (More and Wild,
        2011)."""
        move = self.spacing(x) * np.cos(np.arange(x.size)) ** 2 / 6
        line = [x + k * move for k in range(7)]
        found = [
            self._rows([f.values(point) for f in self.functions]) for point in line
        ]
        with np.errstate(all="ignore"):
            deviation = np.sqrt(np.mean(np.diff(found, 3, axis=0) ** 2, axis=0) / 20)
        self.scatter = np.maximum(self.scatter, np.nan_to_num(4 * deviation, posinf=0))

    def noise(self, multipliers: Float[np.ndarray, " m"]) -> tuple[Vector, float]:
        """The error in each entry of the Lagrangian's gradient, and in its value, at
        the point last asked for."""
        weights, latest = np.abs(np.append(1, multipliers)), self.latest

        def weighed(errors: np.ndarray) -> np.ndarray | float:
            return weights @ np.nan_to_num(np.abs(errors), posinf=0)

        with np.errstate(all="ignore"):
            rough = (
                self.scatter[:, None] / self.spacing(self.x) * (latest.rounding != 0)
            )
        # A step of the caller's choosing says how finely the functions can be resolved.
        rough = weighed(rough) + self.stencil.is_callers * weighed(latest.coarseness)
        most = _MOST_EXCUSED * np.fmax(np.max(np.abs(latest.jacobian[0])), 1)
        in_gradient = weighed(latest.rounding) + np.minimum(rough, most)
        return in_gradient, float(weighed(self.scatter))

    def tidied(self, x: Vector, x0: Vector) -> Vector:
        """x, with zero for each entry that is only the rounding error of cancelling its
        start, provided that no function or derivative can tell the difference."""
        tidy = np.where(np.abs(x) <= 16 * DOUBLE * np.abs(x0), 0, x)
        tidy = np.clip(tidy, self.stencil.lower, self.stencil.upper)
        if np.array_equal(tidy, x):
            return x
        before, after = self.at(x), self.at(tidy)
        same = np.allclose(after.values, before.values, DOUBLE, DOUBLE**1.5)
        turn = np.abs(after.jacobian - before.jacobian)
        return tidy if same and np.all(turn <= before.rounding + 1e-12) else x

    def is_resolved(self, x: Vector) -> bool:
        """Whether rounding leaves enough of the differences at x to judge it by. If
        not, they may all be zero however steep f is."""
        sizes, latest = np.maximum(np.abs(x), self.stencil.sizes), self.at(x)
        slopes = np.fmax(np.abs(latest.jacobian[0]), np.abs(self.first_gradient))
        slope = max(np.max(slopes * sizes), 1)
        return bool(np.max(latest.rounding[0] * sizes) <= _MOST_EXCUSED * slope)
