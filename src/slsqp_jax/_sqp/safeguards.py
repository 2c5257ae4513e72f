"""The default supervisor: what to do when steps fail, and when to give up."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from .._common.arrays import Flag, Scalar, epsilon, max_abs, select
from .._common.config import SLSQPConfig
from .._common.results import RESULTS, Result, first_of
from .._globalisation.direction import Direction
from .._problem.problem import Problem
from .progress import Candidate, Progress
from .restoration import Restoration
from .stabilisation import Stabilisation
from .state import SLSQPState
from .subproblem import Proposal
from .supervisor import AbstractSupervisor, Decision, Step

# How long an acceptable point is given to pass the whole optimality test.
_GRACE = 15


class Safeguards(AbstractSupervisor):
    """Restoration and stabilisation need a QP solver whose rows can give way, so they
    are used only if `restores`."""

    config: SLSQPConfig = eqx.field(static=True)

    def review(
        self, problem: Problem, state: SLSQPState, proposal: Proposal
    ) -> Direction:
        direction = proposal.direction
        if not self.restores:
            return direction
        restoration, point = state.restoration, state.point
        d, forced = restoration.override(problem, point, state.sizes, direction.d)
        return dataclasses.replace(direction, d=d, forced=forced)

    def decide(self, problem: Problem, state: SLSQPState, step: Step) -> Decision:
        progress = self._observe(state, step)
        blowup = progress.run("blowups") > 0
        restoration, stabilisation, infeasible = self._phases(
            problem, state, step, progress
        )
        switched = restoration.active != state.restoration.active
        progress = progress.forgiven(switched | restoration.is_nudging)
        relax, soften = stabilisation.has_just_begun, self._should_soften(progress)
        restart = self._should_restart(progress) | relax
        stop, code = self._stop(state, step, progress, infeasible)
        return Decision(
            progress,
            restoration,
            stabilisation,
            soften,
            restart=restart | switched | restoration.active,
            new_multipliers=switched | relax,
            # A penalty left huge by earlier multipliers may be why the step failed.
            new_merit=switched | soften | restart,
            stop=stop,
            code=code,
            figures={
                "n_hessian_resets": soften | restart,
                "n_divergence_blowups": blowup,
                "divergence_triggered": self._blown_up(progress),
            },
        )

    def _observe(self, state: SLSQPState, step: Step) -> Progress:
        """Take note of `step`. Points are compared under the current penalties."""
        tolerance, progress = self.config.tolerance, state.progress
        search, verdict, solved = step.search, step.verdict, step.proposal.converged
        merit = step.line.merit.exact()
        value, previous, best = (
            merit.value(point.f, point.c)
            for point in (state.point, step.line.direction.start, progress.best)
        )
        moved = max_abs(step.secant.s / state.sizes.x)
        # Near a solution the merit function is flat to rounding, but the error is not.
        noise = max(tolerance.stagnation_tol, 8 * epsilon(value))
        fell = value < previous - noise * jnp.abs(previous)
        improved = fell | (verdict.error < 0.9 * progress.least_error)
        size = jnp.maximum(jnp.abs(best), state.scales.objective)
        far_above = value - best > tolerance.divergence_factor * size
        if step.line.merit.part.smooth:  # It may climb in l1, if it then comes down.
            far_above = far_above & ~fell
        runs = progress.next_runs(
            # An unfinished subproblem is no failure if its step was of use.
            qp_failures=~solved & ((search.alpha < 1e-3) | (moved == 0)),
            ls_failures=~search.succeeded,
            relaxed=step.proposal.direction.relaxed,
            zero_steps=search.succeeded & solved & (moved <= 4 * epsilon(moved)),
            idle=~improved,
            blowups=far_above & ~merit.restoring,
            acceptable=verdict.acceptable,
            # In a narrow valley, rounding can hide a slope along which f still falls.
            rounding=verdict.at_rounding & ~fell,
        )
        keep = (value <= best) | verdict.is_tolerable
        return Progress(
            select(keep, Candidate.of(state.point, verdict), progress.best),
            jnp.minimum(
                jnp.where(improved, verdict.error, jnp.inf), progress.least_error
            ),
            self._credit(state, progress.credit + previous - value),
            runs,
        )

    def _credit(self, state: SLSQPState, balance: Scalar) -> Scalar:
        """Newton's method follows a curved valley faster if it may climb the walls a
        little (Zhang and Hager, 2004). The large falls of the first steps earn nothing,
        and a quasi-Newton model would be misled."""
        if not self.config.qp.use_exact_hvp:
            return jnp.zeros_like(balance)
        earning = (state.steps > 20) & ~state.restoration.active
        return jnp.where(earning & (balance > 0), 0.9 * balance, 0)

    def _phases(
        self, problem: Problem, state: SLSQPState, step: Step, progress: Progress
    ) -> tuple[Restoration, Stabilisation, Flag]:
        """Their next states, and whether the violation has reached a local minimum."""
        if not self.restores:
            infeasible = step.is_blocked & self._stalled(progress)
            return state.restoration, state.stabilisation, infeasible
        direction = step.proposal.direction
        restoration, infeasible = state.restoration.after_step(
            problem,
            direction,
            step.search,
            step.agreement,
            state.sizes,
            step.verdict.feasible,
            self._stuck(progress),
            self.config.scaling,
        )
        optimising = problem.is_equality & ~state.restoration.active
        stabilisation = state.stabilisation.after_step(
            jnp.where(optimising, direction.multipliers, 0),
            state.sizes,
            step.search.alpha,
        )
        return restoration, stabilisation, infeasible

    def _stop(
        self, state: SLSQPState, step: Step, progress: Progress, infeasible: Flag
    ) -> tuple[Flag, Result]:
        return first_of(
            (step.verdict.optimal | self._settled(progress), RESULTS.successful),
            (step.has_run_away(state.scales), RESULTS.unbounded),
            (infeasible, RESULTS.infeasible),
            (self._blown_up(progress), RESULTS.iterate_blowup),
            (self._qp_exhausted(progress), RESULTS.qp_subproblem_failure),
            (self._search_exhausted(progress), RESULTS.line_search_failure),
            (self._stagnant(progress), RESULTS.merit_stagnation),
        )

    @property
    def _window(self) -> int:
        """Steps without progress that count as stagnation."""
        limit = self.config.tolerance.max_steps
        return 25 if limit is None else max(limit // 10, 10)

    def _should_soften(self, progress: Progress) -> Flag:
        """The first failure of a run costs the Hessian model its older curvature."""
        return (progress.run("qp_failures") == 1) | (progress.run("ls_failures") == 1)

    def _should_restart(self, progress: Progress) -> Flag:
        """Failures that outlast their patience cost it everything."""
        return (
            (progress.run("qp_failures") == self.config.qp.failure_patience)
            | (progress.run("ls_failures") == self.config.line_search.failure_patience)
            | (progress.run("idle") == self._window // 2)
        )

    def _qp_exhausted(self, progress: Progress) -> Flag:
        return progress.run("qp_failures") >= 2 * self.config.qp.failure_patience

    def _search_exhausted(self, progress: Progress) -> Flag:
        patience = self.config.line_search.failure_patience
        return progress.run("ls_failures") >= 2 * patience

    def _blown_up(self, progress: Progress) -> Flag:
        return progress.run("blowups") >= self.config.tolerance.divergence_patience

    def _stagnant(self, progress: Progress) -> Flag:
        frozen = progress.run("zero_steps") >= self.config.qp.zero_step_patience
        return frozen | (progress.run("idle") >= self._window)

    def _stalled(self, progress: Progress) -> Flag:
        """Whether more steps of this kind are pointless."""
        failing = self._qp_exhausted(progress) | self._search_exhausted(progress)
        return failing | self._stagnant(progress)

    def _stuck(self, progress: Progress) -> Flag:
        """Whether it is time to try the constraints alone, if they are violated."""
        failing = self._should_restart(progress) | (progress.run("ls_failures") >= 2)
        return failing | self._stalled(progress) | self._blown_up(progress)

    def _settled(self, progress: Progress) -> Flag:
        """Whether an acceptable point is the best that more steps will give."""
        acceptable, rounding = progress.run("acceptable"), progress.run("rounding")
        patient = (acceptable >= _GRACE) | (rounding >= 3)
        return patient | ((acceptable + rounding > 0) & self._stalled(progress))
