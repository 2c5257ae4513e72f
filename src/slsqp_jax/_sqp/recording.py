"""Everything that observes the steps without changing them."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._common.arrays import count, dot, max_abs
from .._common.results import Result, is_successful
from .._monitor.history import History
from .._monitor.progress_bar import ProgressBar, advance, finish
from .._monitor.verbose import announce
from .._problem.problem import Point, Problem
from .._qp.elastic.problem import Pair
from .optimality import Verdict
from .state import SLSQPState
from .subproblem import Proposal
from .supervisor import Decision, Step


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


def step_figures(problem: Problem, step: Step, decision: Decision) -> dict[str, Array]:
    return (
        _subproblem_figures(problem, step.proposal)
        | _search_figures(step)
        | point_figures(step.search.point, step.verdict)
        | _curvature_figures(step)
        | decision.figures
        | {"tail_ls_failures": decision.progress.run("ls_failures")}
    )


def point_figures(point: Point, verdict: Verdict) -> dict[str, Array]:
    return {
        "objective": point.f,
        "violation": verdict.residuals.feasibility,
        "stationarity": verdict.residuals.stationarity,
    }


def _subproblem_figures(problem: Problem, proposal: Proposal) -> dict[str, Array]:
    details, prediction, qp = proposal.details, proposal.prediction, proposal.subproblem
    record, free, start = details.record, details.free, proposal.direction.start
    fixed, diagonal = count(~free.variables), qp.hessian.scale()
    gradient = start.gradient - start.jacobian.rmv(qp.centre)
    gradient = jnp.where(free.variables, gradient, 0)
    below = jnp.isfinite(record.projected_grad_norm) & (
        record.projected_grad_norm**2 < dot(gradient, gradient)
    )
    return {
        "n_qp_iterations": record.iterations,
        "n_qp_inner_failures": record.inner_failures,
        "n_qp_fallbacks": record.used_fallback,
        "n_qp_budget_exhausted": details.exhausted,
        "n_qp_ping_pong": record.ping_ponged,
        "n_nan_directions": ~details.finite,
        "n_bound_fix_solves": record.bound_fix_solves,
        "max_bound_fixed": fixed,
        "max_active_ineq": fixed + count(free.rows & ~problem.is_equality),
        "working_set_size": fixed + count(free.rows),
        "n_proj_refinements": record.proj_refinements,
        "max_proj_residual": record.proj_residual,
        "min_projected_grad_norm": record.projected_grad_norm,
        "n_steps_inexact_below_classical": below,
        "n_lpeca_bypassed": prediction.bypassed,
        "n_lpeca_capped": prediction.capped,
        "n_lpeca_bounds_prefixed": prediction.bounds_prefixed,
        "min_diag": jnp.min(diagonal),
        "max_diag": jnp.max(diagonal),
        "elastic": details.relaxed,
    }


def _search_figures(step: Step) -> dict[str, Array]:
    line, search, point = step.line, step.search, step.search.point
    change = line.merit.value(point.f, point.c, search.alpha) - line.value
    return {
        "n_ls_failures": ~search.succeeded,
        "ls_alpha_min": jnp.where(search.succeeded, search.alpha, jnp.inf),
        "last_step_size": search.alpha,
        "step_length": max_abs(step.secant.s),
        "n_second_order_corrections": search.corrected,
        "n_merit_regressions": search.succeeded & (change > 0),
        "n_restoration_steps": line.merit.restoring,
        "function_evaluations": search.evaluations,
        "gradient_evaluations": search.evaluations + count(step.verdict.probed),
        "merit_change": change,
    }


def _curvature_figures(step: Step) -> dict[str, Array]:
    s, y = step.secant.s, step.secant.y
    sy, yy = dot(s, y), dot(y, y)
    return {
        "n_lbfgs_skips": step.skipped,
        "max_gamma": jnp.where(sy > 0, yy / sy, 0),
        "curvature": sy,
        "cosine": jnp.where(sy != 0, sy / jnp.sqrt(yy * dot(s, s)), 0),
    }
