"""What the solver asks of a line search, and what it gives one to search."""

import abc
import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar, dot, max_abs
from .._common.checks import check_count, check_number
from .._problem.problem import Point, Problem
from .direction import Direction
from .merit_function import MeritFunction


class Trial(eqx.Module):
    """A point on a `Line`.

    **Attributes:**

    - `point`: the functions and their derivatives there.
    - `alpha`: its step length.
    - `change`: the merit function there, less its value at the start. It is NaN if a
        function or a derivative is not finite, and so fails every test of decrease.
    """

    point: Point
    alpha: Scalar
    change: Scalar


class Search(eqx.Module):
    """What a line search returns.

    **Attributes:**

    - `trial`: the accepted `Trial`, or `Line.origin` after a failure.
    - `evaluations`: how many times it called `Line.at`.
    - `corrected`: whether it left the straight line. Optional.
    """

    trial: Trial
    evaluations: Count = eqx.field(converter=lambda n: jnp.asarray(n, jnp.int32))
    corrected: Flag = eqx.field(default=False, converter=jnp.asarray)

    @property
    def point(self) -> Point:
        return self.trial.point

    @property
    def alpha(self) -> Scalar:
        return self.trial.alpha

    @property
    def succeeded(self) -> Flag:
        return self.trial.alpha > 0


class Line(eqx.Module):
    """The merit function along x + alpha d, projected into the bounds.

    **Attributes:**

    - `slope`: its predicted rate of change at the start, which is negative if the
        direction is downhill.
    - `direction`: the `Direction` that it follows.

    The other fields are private.
    """

    slope: Scalar
    direction: Direction

    problem: Problem
    merit: MeritFunction
    value: Scalar
    noise: Scalar
    rows_slope: Float[Array, " m"]
    # The length of d relative to x.
    length: Scalar
    # A rise in merit that may be accepted in place of a decrease.
    credit: Scalar

    @classmethod
    def of(
        cls,
        problem: Problem,
        merit: MeritFunction,
        credit: Scalar,
        noise: Scalar | float,
    ) -> "Line":
        """`noise` is any error in the merit function beside that of rounding."""
        direction, slope = merit.direction, merit.slope()
        return cls(
            jnp.where(direction.forced, jnp.fmin(slope, 0), slope),
            direction,
            problem,
            merit,
            merit.value(direction.start.f, direction.start.c),
            jnp.maximum(merit.noise(), noise),
            direction.rows_slope,
            max_abs(direction.d / direction.sizes.x),
            credit,
        )

    @property
    def origin(self) -> Trial:
        """The start, which costs no evaluation."""
        zero = jnp.zeros_like(self.slope)
        return Trial(self.direction.start, zero, zero)

    def at(self, alpha: Scalar | float) -> Trial:
        """Evaluate the problem at the step length `alpha`. Each call site compiles the
        caller's functions again, so call this once, inside a loop."""
        alpha = jnp.asarray(alpha, self.slope.dtype)
        # A step that promised much and changed nothing is not a matter of rounding.
        noise = jnp.where(-alpha * self.slope <= 100 * self.noise, self.noise, -1)
        line = dataclasses.replace(self, noise=noise)
        return line.on_arc(alpha, jnp.zeros_like(self.direction.d), alpha < 1)

    def slope_at(self, trial: Trial) -> Scalar:
        """The derivative of the merit function with respect to alpha, at `trial`."""
        point, d = trial.point, self.direction.d
        rates = dot(point.gradient, d), point.jacobian.mv(d), jnp.ones_like(self.slope)
        rate = jax.jvp(self.merit.value, (point.f, point.c, trial.alpha), rates)[1]
        return jnp.where(self.direction.forced, 0, rate)

    def with_l1(self) -> "Line":
        """The same line, with an l1 merit function in place of a smooth one."""
        return Line.of(self.problem, self.merit.exact(), self.credit, self.noise)

    def on_arc(self, alpha: Scalar, bend: Float[Array, " n"], was_cut: Flag) -> Trial:
        """The trial at x + alpha d + alpha^2 bend. Private."""
        problem, x, d = self.problem, self.direction.start.x, self.direction.d
        moved = problem.project(x + alpha * (d + alpha * bend))
        # x + (bound - x) can miss the bound.
        lands = (alpha >= 1) & (bend == 0)
        moved = jnp.where(lands & (d <= problem.lower - x), problem.lower, moved)
        moved = jnp.where(lands & (d >= problem.upper - x), problem.upper, moved)
        point = problem.evaluate(moved)
        change = self._change(point, alpha, was_cut)
        finite = point.is_finite() & jnp.isfinite(change)
        # A forced step passes any test of decrease.
        change = jnp.where(self.direction.forced, alpha * self.slope, change)
        return Trial(point, alpha, jnp.where(finite, change, jnp.nan))

    def _change(self, point: Point, alpha: Scalar, was_cut: Flag) -> Scalar:
        """The change in merit; from slopes, where the values are lost in rounding."""
        d, start = self.direction.d, self.direction.start
        turn = self.merit.objective_weight * dot(point.gradient - start.gradient, d)
        rows_turn = point.jacobian.mv(d) - self.rows_slope
        turn = turn - dot(self.direction.multipliers, rows_turn)
        measured = self.merit.value(point.f, point.c, alpha) - self.value
        estimate = alpha * (self.slope + turn / 2)
        # Slopes that promised a fall where values showed a rise must be seen to turn.
        credible = ~was_cut | (turn > -0.01 * self.slope)
        lost = jnp.abs(measured) <= self.noise
        return jnp.where(lost, jnp.where(credible, estimate, 0), measured)

    def parabola(self, trial: Trial) -> Scalar:
        """Where the parabola through the start and `trial` is least, as a share of the
        trial's step length."""
        predicted = trial.alpha * self.slope
        return -predicted / (2 * (trial.change - predicted))


class AbstractLineSearch(eqx.Module):
    """Chooses the step length. Subclass it and pass it as `line_search=`.

    Set `needs_smooth_merit = True` on the class if it relies on `Line.slope_at`.
    """

    needs_smooth_merit: ClassVar[bool] = False

    @abc.abstractmethod
    def search(self, line: Line) -> Search:
        """Find an acceptable point of `line`. Must be traceable."""


def check_armijo(max_steps: object, armijo_c1: object) -> None:
    check_count("max_steps", max_steps)
    check_number("armijo_c1", armijo_c1, positive=True, below=1)
