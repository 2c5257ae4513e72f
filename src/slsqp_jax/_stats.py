"""A solve's figures in the caller's pytrees, for `sol.stats`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import Scalar
from ._problem import Problem
from ._results import RESULTS, Result
from ._state import SLSQPState


def optimum_stats(
    problem: Problem,
    objective: Scalar | None,
    multipliers: Float[Array, " m"],
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
) -> dict[str, Any]:
    """The entries that have derivatives, from their values or from their tangents."""
    return {
        "objective": objective,
        "multipliers_eq": problem.eq.rows.split(multipliers[: problem.m_eq]),
        "multipliers_ineq": problem.ineq.rows.split(multipliers[problem.m_eq :]),
        "multipliers_lower": problem.layout.restore(lower),
        "multipliers_upper": problem.layout.restore(upper),
    }


def make_stats(problem: Problem, state: SLSQPState, code: Result) -> dict[str, Any]:
    best, counters = state.progress.best, state.counters
    residuals = best.residuals
    bounds = residuals.bound_multipliers
    lower, upper = jnp.maximum(bounds, 0), jnp.maximum(-bounds, 0)
    return {
        "slsqp_result": code,
        **optimum_stats(problem, best.f, residuals.multipliers, lower, upper),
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
