"""What watches over the steps: it may replace one, reset the parts, or stop."""

import abc

import equinox as eqx

from .._common.arrays import Flag, Scalar
from .._common.results import Result
from .._globalisation.direction import Direction
from .._globalisation.line import Line, Search
from .._hessian.base import Secant
from .._problem.problem import Problem
from .._problem.scaling import Scales
from .optimality import Verdict
from .progress import Progress
from .restoration import Restoration
from .stabilisation import Stabilisation
from .state import SLSQPState
from .subproblem import Proposal


class Step(eqx.Module):
    """A step as it was taken. `skipped` is whether the model left out the `secant`."""

    proposal: Proposal
    line: Line
    search: Search
    secant: Secant
    skipped: Flag
    verdict: Verdict

    @property
    def is_blocked(self) -> Flag:
        """Whether no move lowers all the violations at once, to first order."""
        return ~self.verdict.feasible & (self.proposal.direction.relaxation > 0.99)

    def has_run_away(self, scales: Scales) -> Flag:
        """Whether f is still falling at a feasible x of no plausible size."""
        start, point = self.line.direction.start, self.search.point
        return self.verdict.feasible & (point.f < start.f) & scales.has_run_away(point)

    @property
    def agreement(self) -> Scalar:
        """The decrease achieved over the decrease predicted."""
        return self.search.trial.change / (self.search.alpha * self.line.slope)


class Decision(eqx.Module):
    """The supervisor's own next state, and what it asks of the parts.

    - `soften`, `restart`: whether the Hessian model loses some or all of its history.
    - `new_multipliers`, `new_merit`: whether those start afresh too.
    - `stop`, `code`: whether the solve ends, and why.
    - `figures`: for the counters.
    """

    progress: Progress
    restoration: Restoration
    stabilisation: Stabilisation
    soften: Flag
    restart: Flag
    new_multipliers: Flag
    new_merit: Flag
    stop: Flag
    code: Result
    figures: dict[str, Flag]


class AbstractSupervisor(eqx.Module):
    """`restores` is whether it has a feasibility restoration phase."""

    restores: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def review(
        self, problem: Problem, state: SLSQPState, proposal: Proposal
    ) -> Direction:
        """The direction to search, which is usually the one proposed."""

    @abc.abstractmethod
    def decide(self, problem: Problem, state: SLSQPState, step: Step) -> Decision:
        """Judge `step`. `state` already holds the point that it reached."""
