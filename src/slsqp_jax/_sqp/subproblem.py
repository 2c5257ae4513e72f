"""From an iterate to a search direction, by way of the subproblem."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, Scalar, dot, epsilon, positive_or
from .._common.config import SLSQPConfig
from .._globalisation.direction import Direction
from .._kkt.direct import DirectSolver
from .._linalg.matrices import Explicit
from .._problem.problem import Point, Problem
from .._qp.base import AbstractQPSolver, QuadraticProgram
from .._qp.elastic.prediction import PredictionRecord, starting_set
from .._qp.elastic.problem import Pair, Subproblem
from .._qp.elastic.solver import Details, Hints, with_details
from .state import SLSQPState


class Proposal(eqx.Module):
    """A direction, with the subproblem it came from."""

    direction: Direction
    subproblem: Subproblem
    converged: Flag
    details: Details
    prediction: PredictionRecord

    def refitted_multipliers(self, point: Point) -> Float[Array, " m"]:
        """The multipliers that leave only the projected gradient at a later `point`."""
        qp, multipliers = self.subproblem, self.direction.multipliers
        gradient = point.gradient - point.jacobian.rmv(multipliers)
        system = qp.system(self.details.free, Pair(gradient, 0 * multipliers))
        fit = DirectSolver().solve(dataclasses.replace(system, jacobian=point.jacobian))
        refitted = jnp.clip(multipliers + fit.multipliers, qp.lower.rows, qp.upper.rows)
        return jnp.where(fit.converged, refitted, multipliers)


def propose(
    config: SLSQPConfig,
    solver: AbstractQPSolver,
    problem: Problem,
    state: SLSQPState,
    model: Explicit,
) -> Proposal:
    """Solve the subproblem at `state`, whose Hessian is `model`."""
    point, restoring = state.point, state.restoration.active
    proximal = state.stabilisation.weight(config, state.error)
    elastic = _elastic_form(problem, state, model, proximal)
    working_set, prediction = starting_set(
        config.lpeca, problem, point, state.multipliers, state.working_set, state.steps
    )

    def exact_product(multipliers: Float[Array, " m"], v: Float[Array, " n"]) -> Array:
        # Restoration minimises another function, so its step is left as it is.
        exact = problem.lagrangian_hvp(point.x, multipliers, v)
        return jnp.where(restoring, model.mv(v), exact)

    qp = QuadraticProgram(
        model,
        point.gradient,
        point.jacobian,
        point.c,
        elastic.lower.variables,
        elastic.upper.variables,
        problem.m_eq,
        rounding=epsilon(point.x) * state.sizes.terms,
        relaxed_steps=state.progress.run("relaxed"),
        hints=Hints(elastic, working_set, state.error, exact_product),
    )
    solution = with_details(qp, solver.solve(qp))
    details: Details = solution.details

    def correct(error: Float[Array, " m"]) -> Float[Array, " n"]:
        residual = Pair(jnp.zeros_like(point.x), error)
        return details.direct(elastic.system(details.free, residual)).d

    direction = Direction(
        point,
        problem.is_equality,
        solution.d,
        solution.multipliers,
        state.multipliers,
        details.curvature,
        details.relaxed,
        jnp.asarray(solution.relaxation, point.x.dtype),
        state.sizes,
        correct,
        forced=jnp.array(False),
    )
    return Proposal(direction, elastic, solution.converged, details, prediction)


def _elastic_form(
    problem: Problem, state: SLSQPState, hessian: Explicit, proximal: Scalar
) -> Subproblem:
    """The SQP subproblem, or the least-squares one while restoring feasibility.
    `proximal` is the relative weight that stabilises the equality multipliers."""
    point, sizes, restoration = state.point, state.sizes, state.restoration
    restoring, eps = restoration.active, epsilon(point.x)
    gradient = jnp.where(restoring, 0, point.gradient)
    slope = dot(jnp.abs(gradient), sizes.x)
    stiffness = dot(hessian.scale(), sizes.x**2)
    energy = slope + stiffness
    # A row with no gradient can only be weighed by its value.
    rows = positive_or(jnp.maximum(sizes.rows, eps**0.5 * jnp.abs(point.c)), 1.0)
    unit = energy / rows

    give = jnp.maximum(jnp.where(problem.is_equality, proximal, 0), eps)
    cap = jnp.where(restoring, jnp.inf, 1e4 * unit)
    # At a degenerate point, multipliers that were once huge would otherwise stay so.
    centre = jnp.clip(state.multipliers, -10 * unit, 10 * unit)
    return Subproblem(
        hessian,
        point.jacobian,
        gradient,
        point.c,
        centre=jnp.where(restoring, 0, centre),
        softness=jnp.where(restoring, 1 / restoration.weights, give * rows / unit),
        lower=Pair(problem.lower - point.x, jnp.where(problem.is_equality, -cap, 0)),
        upper=Pair(problem.upper - point.x, cap),
        unit=Pair(sizes.x, unit),
        energy=energy,
    )
