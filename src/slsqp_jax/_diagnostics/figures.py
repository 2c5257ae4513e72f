"""The figures of one step, which feed the counters and the verbose output."""

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Flag, count, dot
from .._hessian.base import Secant
from .._merit.line_search import Search
from .._merit.penalty import PenaltyMerit
from .._problem import Point, Problem
from .._proposal import Proposal
from .._step import Step
from .._termination import Verdict


def step_figures(problem: Problem, step: Step, max_iter: int) -> dict[str, Array]:
    return (
        _subproblem_figures(problem, step.start, step.proposal, max_iter)
        | _search_figures(step.start, step.merit, step.search, step.verdict)
        | _curvature_figures(step.secant, step.skipped)
    )


def _subproblem_figures(
    problem: Problem, start: Point, proposal: Proposal, max_iter: int
) -> dict[str, Array]:
    solution, prediction = proposal.solution, proposal.prediction
    record, free = solution.record, solution.free
    fixed, diagonal = count(~free.variables), proposal.qp.hessian.scale()
    gradient = start.gradient - start.jacobian.rmv(proposal.qp.centre)
    gradient = jnp.where(free.variables, gradient, 0)
    below = jnp.isfinite(record.projected_grad_norm) & (
        record.projected_grad_norm**2 < dot(gradient, gradient)
    )
    return {
        "n_qp_iterations": record.iterations,
        "n_qp_inner_failures": record.inner_failures,
        "n_qp_fallbacks": record.used_fallback,
        "n_qp_budget_exhausted": ~solution.converged & (record.iterations >= max_iter),
        "n_qp_ping_pong": record.ping_ponged,
        "n_nan_directions": ~solution.finite,
        "n_bound_fix_solves": record.bound_fix_solves,
        "max_bound_fixed": fixed,
        "max_active_ineq": fixed + count(free.rows & ~problem.is_equality),
        "n_proj_refinements": record.proj_refinements,
        "max_proj_residual": record.proj_residual,
        "min_projected_grad_norm": record.projected_grad_norm,
        "n_steps_inexact_below_classical": below,
        "n_lpeca_bypassed": prediction.bypassed,
        "n_lpeca_capped": prediction.capped,
        "n_lpeca_bounds_prefixed": prediction.bounds_prefixed,
        "min_diag": jnp.min(diagonal),
        "max_diag": jnp.max(diagonal),
        "elastic": proposal.is_elastic,
    }


def _search_figures(
    start: Point, merit: PenaltyMerit, search: Search, verdict: Verdict
) -> dict[str, Array]:
    point = search.point
    change = merit.value(point.f, point.c) - merit.value(start.f, start.c)
    return {
        "n_ls_failures": ~search.succeeded,
        "ls_alpha_min": jnp.where(search.succeeded, search.alpha, jnp.inf),
        "last_step_size": search.alpha,
        "n_second_order_corrections": search.corrected,
        "n_merit_regressions": search.succeeded & (change > 0),
        "n_restoration_steps": merit.objective_weight == 0,
        "function_evaluations": search.evaluations,
        "gradient_evaluations": search.evaluations + count(verdict.probed),
        "merit_change": change,
        "objective": point.f,
        "violation": verdict.residuals.feasibility,
        "stationarity": verdict.residuals.stationarity,
    }


def _curvature_figures(secant: Secant, skipped: Flag) -> dict[str, Array]:
    sy, yy = dot(secant.s, secant.y), dot(secant.y, secant.y)
    return {
        "n_lbfgs_skips": skipped,
        "max_gamma": jnp.where(sy > 0, yy / sy, 0),
        "curvature": sy,
        "cosine": jnp.where(sy != 0, sy / jnp.sqrt(yy * dot(secant.s, secant.s)), 0),
    }
