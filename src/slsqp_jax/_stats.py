"""A solve's figures in the caller's pytrees, for `sol.stats`."""

from typing import Any

import jax.numpy as jnp

from ._problem import Problem
from ._results import RESULTS, Result
from ._state import SLSQPState


def make_stats(problem: Problem, state: SLSQPState, code: Result) -> dict[str, Any]:
    best, counters = state.progress.best, state.counters
    residuals, m_eq = best.residuals, problem.m_eq
    bounds = residuals.bound_multipliers
    return {
        "slsqp_result": code,
        "objective": best.f,
        "multipliers_eq": problem.eq.rows.split(residuals.multipliers[:m_eq]),
        "multipliers_ineq": problem.ineq.rows.split(residuals.multipliers[m_eq:]),
        "multipliers_lower": problem.layout.restore(jnp.maximum(bounds, 0)),
        "multipliers_upper": problem.layout.restore(jnp.maximum(-bounds, 0)),
        "stationarity": residuals.stationarity,
        "feasibility": residuals.feasibility,
        "complementarity": residuals.complementarity,
        "num_function_evaluations": counters.get("function_evaluations"),
        "num_gradient_evaluations": counters.get("gradient_evaluations"),
        "num_line_search_failures": counters.get("n_ls_failures"),
        "num_qp_failures": counters.get("n_qp_budget_exhausted")
        + counters.get("n_nan_directions"),
        "last_step_size": counters.get("last_step_size"),
        "stagnation": jnp.asarray(code == RESULTS.merit_stagnation),
    }
