"""What watches over the steps: it may replace one, reset the parts, or stop."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar
from .._common.results import Result
from .._globalisation.line import Line, Search
from .._hessian.base import Secant
from .._problem.problem import Problem
from .._problem.scaling import Sizes
from .._qp.base import FullSolution, QuadraticProgram
from .optimality import KKTTest, Optimality
from .phase import Phase
from .state import Candidate, SLSQPState
from .subproblem import Move

# A relaxed subproblem that keeps this share of the violation has found no way down.
_BLOCKED = 0.99


class Step(eqx.Module):
    """A step as it was taken. `length` is that of the `secant`'s s, relative to x, and
    `skipped` is whether the model left that pair out."""

    qp: QuadraticProgram
    solution: FullSolution
    move: Move
    line: Line
    search: Search
    secant: Secant
    length: Scalar
    skipped: Flag

    def is_blocked(self, optimality: Optimality) -> Flag:
        """Whether no move lowers all the violations at once, to first order."""
        return ~optimality.feasible & (self.line.direction.relaxation > _BLOCKED)

    def has_run_away(self, state: SLSQPState, optimality: Optimality) -> Flag:
        """Whether f is still falling at a feasible x of no plausible size."""
        falling = state.point.f < self.line.direction.start.f
        return optimality.feasible & falling & state.origin.has_run_away(state.point.x)

    @property
    def reduction_ratio(self) -> Scalar:
        """The decrease achieved over the decrease predicted."""
        return self.search.trial.change / (self.search.alpha * self.line.slope)


class Decision(eqx.Module):
    """The supervisor's next `state`, and what it asks of the iteration.

    - `best`: the point to return, should the solve end now.
    - `reset`: what the Hessian model forgets.
    - `multipliers`: the next estimate.
    - `stop`, `code`: whether the solve ends, and why.
    - `figures`: for the counters.
    """

    state: Any
    best: Candidate
    reset: Count
    multipliers: Float[Array, " m"]
    stop: Flag
    code: Result
    figures: dict[str, Array]


class AbstractSupervisor(eqx.Module):
    """Its state is `SLSQPState.supervision`. That has the flag `optimising`, which is
    whether a warm start can use the solve, and the method `warmed(when)`.
    `resets_merit` is whether the merit starts afresh with the Hessian model."""

    test: KKTTest

    resets_merit: ClassVar[bool] = True

    @abc.abstractmethod
    def init(
        self, problem: Problem, c: Array, sizes: Sizes, optimality: Optimality
    ) -> Any:
        """The first state, at a point whose constraint values are `c`."""

    @abc.abstractmethod
    def phase(self, problem: Problem, state: SLSQPState) -> Phase:
        """What the next step minimises."""

    @abc.abstractmethod
    def review(
        self, problem: Problem, state: SLSQPState, solution: FullSolution
    ) -> Move:
        """The step to search, which is usually the subproblem's."""

    @abc.abstractmethod
    def decide(
        self, problem: Problem, state: SLSQPState, step: Step, optimality: Optimality
    ) -> Decision:
        """Judge `step`. `state` already holds the point that it reached."""

    def keeps_sensitivity(self, state: SLSQPState) -> Flag | bool:
        """Whether even a long step stays beside the point last measured."""
        return False
