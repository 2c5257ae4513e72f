"""A Python function and its derivative, by finite differences if it has none.

This is NumPy code, for functions that JAX cannot trace or cannot differentiate.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Vector = Float[np.ndarray, " n"]

DOUBLE, SINGLE = (float(np.finfo(dtype).eps) for dtype in (np.float64, np.float32))


def dense(matrix: Any) -> Any:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


class Stencil(NamedTuple):
    """How to difference, inside the bounds.

    Forward differences cost half as much, but are too biased to judge a solution by.
    `sizes` are the typical sizes of the variables. The caller may fix the step, as
    `absolute` or `relative`. Any step is multiplied by `stretch`.
    """

    lower: Vector
    upper: Vector
    absolute: Any
    relative: Any
    central: bool = False
    sizes: Vector | float = 1.0
    stretch: float = 1.0

    @property
    def is_callers(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def points(self, x: Vector, precision: float) -> Float[np.ndarray, "points n"]:
        """For each variable, the one or two values to which it is moved."""
        if self.absolute is not None:
            h = np.maximum(np.abs(self.absolute), 4 * DOUBLE * np.abs(x))
        elif self.relative is not None:
            h = np.abs(self.relative) * np.maximum(np.abs(x), 1)
        else:
            power = 1 / 3 if self.central else 1 / 2
            h = precision**power * np.maximum(np.abs(x), self.sizes)
        h, above, below = self.stretch * h, self.upper - x, x - self.lower
        # With no room on one side, go twice as far on the other.
        reach = 2 if self.central else 1
        inward = np.where(above >= np.minimum(below, reach * h), 1, -1)
        first = inward * np.minimum(h, np.maximum(above, below) / reach)
        second = np.where(np.minimum(above, below) >= h, -first, 2 * first)
        return np.clip(x + np.stack([first, second][:reach]), self.lower, self.upper)


class Linearisation(NamedTuple):
    """`rounding` is the error that rounding leaves in the `jacobian`, and `coarseness`
    is the change in slope over half a step."""

    values: Float[np.ndarray, " k"]
    jacobian: Float[np.ndarray, "k n"]
    rounding: Float[np.ndarray, "k n"]
    coarseness: Float[np.ndarray, "k n"]


class _Call(NamedTuple):
    """A function of x alone, which a pool of processes can pickle."""

    fun: Callable
    args: tuple

    def __call__(self, x: Vector) -> np.ndarray:
        # The function may write to its argument, or reuse its output.
        return np.array(self.fun(x.copy(), *self.args)).ravel()


class Function:
    """`fun(x, *args)` as a vector. It counts its `calls`, and `mapper` makes them."""

    def __init__(
        self,
        name: str,
        fun: Callable,
        jac: Callable | None,
        args: tuple,
        mapper: Callable[[Callable, Iterable], Iterable] = map,
    ):
        self.name, self.jac, self.args, self.mapper = name, jac, args, mapper
        self.call, self.calls, self.size = _Call(fun, args), 0, None
        self.returns_single = self._needs_single = self._needs_double = False

    @property
    def precision(self) -> float:
        """Single precision shows in the digits, even if it was cast to double."""
        hidden = self._needs_single and not self._needs_double
        return SINGLE if self.returns_single or hidden else DOUBLE

    def _checked(self, raw: np.ndarray) -> Float[np.ndarray, " k"]:
        if raw.dtype.kind not in "biuf" or self.size not in (None, raw.size):
            wanted = (
                "real numbers" if self.size is None else f"{self.size} real number(s)"
            )
            raise ValueError(f"{self.name} must return {wanted}, not {raw!r}.")
        self.calls, self.size, values = self.calls + 1, raw.size, raw.astype(float)
        self.returns_single |= raw.dtype == np.float32
        if not self._needs_double:
            digits = np.frexp(values[np.isfinite(values)])[0]
            self._needs_single |= bool(np.any(digits * 2**16 % 1))
            self._needs_double |= bool(np.any(digits * 2**24 % 1))
        return values

    def values(self, x: Vector) -> Float[np.ndarray, " k"]:
        return self._checked(self.call(x))

    def linearise(
        self, x: Vector, values: Float[np.ndarray, " k"], stencil: Stencil
    ) -> Linearisation:
        exact = np.zeros((values.size, x.size))
        if self.jac is None:
            precision = self.precision
            found = self._difference(x, values, stencil)
            return (
                found
                if precision == self.precision
                else self._difference(x, values, stencil)
            )
        jacobian = np.array(dense(self.jac(x.copy(), *self.args)), float)
        if jacobian.squeeze().shape != exact.squeeze().shape:
            raise ValueError(
                f"The `jac` of {self.name} must return shape {exact.squeeze().shape}, "
                f"not {jacobian.shape}."
            )
        return Linearisation(values, jacobian.reshape(exact.shape), exact, exact)

    def _difference(
        self, x: Vector, values: Float[np.ndarray, " k"], stencil: Stencil
    ) -> Linearisation:
        points = stencil.points(x, self.precision)
        # A variable between equal bounds cannot move, and needs no derivative.
        room = np.all(np.diff(np.vstack([x, points]), axis=0) != 0, axis=0)
        points, columns = points[:, room], np.flatnonzero(room)
        moved = (
            np.where(np.arange(x.size) == j, to, x)
            for row in points
            for j, to in zip(columns, row, strict=True)
        )
        found = np.array([self._checked(raw) for raw in self.mapper(self.call, moved)])
        found = found.reshape(*points.shape, values.size).transpose(0, 2, 1)

        jacobian, rounding, coarseness = np.zeros((3, values.size, x.size))
        with np.errstate(all="ignore"):
            h = (points - x[room])[:, None, :]
            slopes = (found - values[:, None]) / h
            # Half the second derivative. Beside an undefined region, use the other
            # side.
            bend = (slopes[0] - slopes[-1]) / (h[0] - h[-1])
            bend = np.where(np.isfinite(bend), bend, 0)
            slope = np.where(np.isfinite(slopes[0]), slopes[0], slopes[-1])
            jacobian[:, room] = slope - bend * h[0]
            terms = np.abs(values) + np.abs(jacobian) @ np.abs(x)
            terms = (
                terms[:, None]
                + np.abs(bend) * np.maximum(np.abs(x), stencil.sizes)[room] ** 2
            )
            rounding[:, room] = 2 * self.precision * terms / np.abs(h[0])
            coarseness[:, room] = np.abs(bend * h[0])
        return Linearisation(values, jacobian, rounding, coarseness)
