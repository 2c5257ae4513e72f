"""Kraft's rules for stopping, and for resetting the Hessian model."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from .._common.arrays import Flag, dot, epsilon, norm
from .._common.results import RESULTS, first_of
from .._globalisation.direction import Direction
from .._problem.problem import Point, Problem
from .progress import Candidate
from .state import SLSQPState
from .subproblem import Proposal
from .supervisor import AbstractSupervisor, Decision, Step

# SciPy counts the first identity among its five.
_RESETS = 4


class KraftSupervisor(AbstractSupervisor):
    """The rules only say when to stop. Success is still for the KKT test to say."""

    ftol: float = eqx.field(static=True)

    def _is_feasible(self, direction: Direction, point: Point) -> Flag:
        return jnp.sum(jnp.abs(direction.breach(point.c))) < self.ftol

    def _promises_little(self, direction: Direction) -> Flag:
        """The test before the search."""
        gaps = dot(jnp.abs(direction.multipliers), jnp.abs(direction.start.c))
        small = jnp.abs(direction.objective_slope) + gaps < self.ftol
        return (
            small & self._is_feasible(direction, direction.start) & ~direction.relaxed
        )

    def _gained_little(self, step: Step) -> Flag:
        """The test after it."""
        direction, point = step.line.direction, step.search.point
        least = jnp.minimum(jnp.abs(point.f - direction.start.f), norm(step.secant.s))
        moved = step.search.succeeded & ~direction.forced
        return moved & (least < self.ftol) & self._is_feasible(direction, point)

    def review(
        self, problem: Problem, state: SLSQPState, proposal: Proposal
    ) -> Direction:
        direction = proposal.direction
        stay = ~proposal.converged | self._promises_little(direction)
        d = jnp.where(stay, 0, direction.d)
        return dataclasses.replace(direction, d=d, forced=stay)

    def decide(self, problem: Problem, state: SLSQPState, step: Step) -> Decision:
        stayed, failed = step.line.direction.forced, ~step.proposal.converged
        converged = (stayed & ~failed) | self._gained_little(step)
        # A search that found no descent leaves s = 0, which the model skips. Between
        # contradictory rows, a step of rounding error is no better.
        length = step.line.length
        stuck = step.skipped | step.is_blocked & (length <= epsilon(length) ** (2 / 3))
        reset, no = stuck & ~stayed & ~converged, jnp.array(False)
        given_up = reset & (state.counters.get("n_hessian_resets") >= _RESETS)
        stop, code = first_of(
            (
                (converged | failed | given_up) & step.verdict.is_tolerable,
                RESULTS.successful,
            ),
            (converged, RESULTS.premature_stop),
            (step.has_run_away(state.scales), RESULTS.unbounded),
            ((failed | given_up) & step.is_blocked, RESULTS.infeasible),
            (failed, RESULTS.qp_subproblem_failure),
            (given_up, RESULTS.line_search_failure),
        )
        runs = state.progress.next_runs(
            ls_failures=~step.search.succeeded, relaxed=step.proposal.direction.relaxed
        )
        latest = Candidate.of(state.point, step.verdict)
        return Decision(
            dataclasses.replace(state.progress, best=latest, runs=runs),
            state.restoration,
            state.stabilisation,
            soften=no,
            restart=reset,
            new_multipliers=no,
            new_merit=no,
            stop=stop,
            code=code,
            figures={
                "n_hessian_resets": reset,
                "n_divergence_blowups": no,
                "divergence_triggered": no,
            },
        )
