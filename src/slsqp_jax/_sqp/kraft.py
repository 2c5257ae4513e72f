"""Kraft's rules for stopping, and for resetting the Hessian model."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import (
    Count,
    Flag,
    count,
    dot,
    epsilon,
    norm,
    probe_vector,
)
from .._common.control import only_if
from .._common.results import RESULTS, first_of
from .._problem.problem import Point, Problem
from .._problem.scaling import Sizes
from .._qp.base import FullSolution
from .optimality import CONTRACTION, Optimality
from .phase import Phase
from .state import KEEP, RESTART, Candidate, SLSQPState
from .subproblem import Move
from .supervisor import AbstractSupervisor, Decision, Step

# SciPy counts the first identity among its five.
_RESETS = 4
# Between contradictory constraints, a step below this power of eps is rounding error.
_NEGLIGIBLE_POWER = 2 / 3


class KraftState(eqx.Module):
    resets: Count
    ls_failures: Count

    @property
    def optimising(self) -> Flag:
        return jnp.array(True)

    def warmed(self, when: Flag) -> "KraftState":
        return self


class KraftSupervisor(AbstractSupervisor):
    """The rules only say when to stop. Success is still for the KKT test to say."""

    ftol: float = eqx.field(static=True)

    resets_merit: ClassVar[bool] = False

    def init(
        self,
        problem: Problem,
        c: Float[Array, " m"],
        sizes: Sizes,
        optimality: Optimality,
    ) -> KraftState:
        return KraftState(*jnp.zeros(2, jnp.int32))

    def phase(self, problem: Problem, state: SLSQPState) -> Phase:
        return Phase(fresh_model=jnp.array(False), learns=jnp.array(True))

    def _is_feasible(self, problem: Problem, point: Point) -> Flag:
        return jnp.sum(jnp.abs(problem.violation(point.c))) < self.ftol

    def review(
        self, problem: Problem, state: SLSQPState, solution: FullSolution
    ) -> Move:
        """The test before the search. It ends the solve by a forced step of zero."""
        point = state.point
        gaps = dot(jnp.abs(solution.multipliers), jnp.abs(point.c))
        small = jnp.abs(dot(point.gradient, solution.d)) + gaps < self.ftol
        converged = small & self._is_feasible(problem, point) & ~solution.relaxed
        stay = converged | ~solution.converged
        return Move(jnp.where(stay, 0, solution.d), forced=stay, probe=jnp.array(False))

    def _gained_little(self, problem: Problem, step: Step) -> Flag:
        """The test after it."""
        start, point = step.line.direction.start, step.search.point
        least = jnp.minimum(jnp.abs(point.f - start.f), norm(step.secant.s))
        moved = step.search.succeeded & ~step.move.forced
        return moved & (least < self.ftol) & self._is_feasible(problem, point)

    def _is_optimal(
        self, problem: Problem, state: SLSQPState, found: Optimality
    ) -> Flag:
        """The KKT test where the rule has stopped. No more steps may be taken, so one
        more gradient measures the sensitivity, and no allowance can be confirmed."""
        point, test, multipliers = state.point, self.test, found.residuals.multipliers
        rtol, _ = test.tolerances(point.x)
        length = jnp.asarray(
            min(CONTRACTION * rtol, test.short_step(point.x)), point.x.dtype
        )
        x = problem.inwards(point.x, length * state.sizes.x * probe_vector(point.x))
        change = problem.lagrangian_gradient(x, multipliers)
        change = change - point.lagrangian_gradient(multipliers)
        sensitivity = test.measure(state.sensitivity, change, length, jnp.array(False))
        return test.check(
            problem, point, state.origin, state.sizes, multipliers, sensitivity, 0.0
        ).optimal

    def decide(
        self, problem: Problem, state: SLSQPState, step: Step, optimality: Optimality
    ) -> Decision:
        own: KraftState = state.supervision
        stayed, failed = step.move.forced, ~step.solution.converged
        converged = (stayed & ~failed) | self._gained_little(problem, step)
        # A search that found no descent leaves s = 0, which the model skips.
        length, blocked = step.line.direction.length, step.is_blocked(optimality)
        stuck = step.skipped | blocked & (
            length <= epsilon(length) ** _NEGLIGIBLE_POWER
        )
        reset = stuck & ~stayed & ~converged
        given_up = reset & (own.resets >= _RESETS)
        tested = (converged | failed | given_up) & optimality.feasible
        optimal = only_if(
            tested,
            lambda: self._is_optimal(problem, state, optimality),
            jnp.array(False),
        )
        stop, code = first_of(
            (optimal, RESULTS.successful),
            (converged, RESULTS.premature_stop),
            (step.has_run_away(state, optimality), RESULTS.unbounded),
            ((failed | given_up) & blocked, RESULTS.infeasible),
            (failed, RESULTS.qp_subproblem_failure),
            (given_up, RESULTS.line_search_failure),
        )
        ls_failures = jnp.where(step.search.succeeded, 0, own.ls_failures + 1)
        return Decision(
            KraftState(own.resets + count(reset), ls_failures),
            Candidate.of(state.point, optimality.residuals),
            jnp.where(reset, jnp.int32(RESTART), KEEP),
            state.multipliers,
            stop,
            code,
            figures={
                "n_hessian_resets": reset,
                "tail_ls_failures": ls_failures,
                "extra_gradients": tested,
            },
        )
