"""Everything that observes the steps without changing them."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from .._arrays import count
from .._problem import Point, Problem
from .._qp.subproblem import Pair
from .._results import Result, is_successful
from .._state import SLSQPState
from .._supervisor.base import Decision, Step
from .._termination.kkt import Verdict
from .figures import point_figures, step_figures
from .history import History
from .progress_bar import ProgressBar, advance, finish
from .verbose import announce


class Monitor(eqx.Module):
    """`history` is how many steps to keep, and `rtol` is where a progress bar ends."""

    verbose: bool | Callable[..., None] | ProgressBar = eqx.field(static=True)
    history: int = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def start(
        self, point: Point, verdict: Verdict, working_set: Pair
    ) -> History | None:
        if not self.history:
            return None
        zero = jnp.zeros((), jnp.int32)
        size = count(working_set.variables != 0) + count(working_set.rows == 0)
        unmoved = dict.fromkeys(("step", "step_length", "last_step_size"), zero)
        figures = point_figures(point, verdict) | unmoved | {"working_set_size": size}
        return History.empty(self.history, point.x.dtype).add(figures)

    def record(
        self, problem: Problem, state: SLSQPState, step: Step, decision: Decision
    ) -> SLSQPState:
        """`state` with the figures of `step`, which are also shown if asked for."""
        figures = step_figures(problem, step, decision) | {"step": state.steps}
        if isinstance(self.verbose, ProgressBar):
            advance(self.verbose, state.steps, state.error, self.rtol, state.done)
        elif self.verbose is not False:
            announce(self.verbose, figures, running=~state.done)
        history = None if state.history is None else state.history.add(figures)
        counters = state.counters.add(figures)
        return dataclasses.replace(state, counters=counters, history=history)

    def close(self, state: SLSQPState, code: Result) -> None:
        if isinstance(self.verbose, ProgressBar):
            finish(self.verbose, state.steps, is_successful(code))
