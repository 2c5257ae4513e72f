"""The SQP iteration, on the flattened problem."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import Count, Flag, max_abs
from ._config import SLSQPConfig
from ._diagnostics.counters import Counters
from ._diagnostics.figures import step_figures
from ._diagnostics.verbose import print_step
from ._direction import DirectionFinder
from ._hessian.base import AbstractHessian, Secant
from ._hessian.dense import DenseBFGS
from ._hessian.lbfgs import LBFGS
from ._inner.base import AbstractInnerSolver
from ._memory import check_memory
from ._merit.line_search import LineSearch
from ._merit.penalty import next_penalty
from ._model import first_curvature, make_merit
from ._problem import Point, Problem
from ._progress import Progress, Safeguards
from ._qp.krylov import choose_krylov
from ._qp.subproblem import Pair
from ._restoration import Restoration
from ._results import RESULTS, Result, first_of
from ._scaling import Sizes, initial_scales
from ._stabilisation import Stabilisation
from ._state import SLSQPState
from ._step import Step
from ._termination import KKTTest, Verdict

# Up to this many variables a dense model is cheap, and it forgets nothing.
_DENSE_LIMIT = 150


def _default_memory(n: int) -> int | None:
    """A step costs n times the square of the pairs kept, so long vectors get fewer."""
    return None if n <= _DENSE_LIMIT else min(max(200_000 // n, 4), 10)


class Method(eqx.Module):
    """The parts of the solver, and the order in which they act."""

    config: SLSQPConfig = eqx.field(static=True)
    hessian: AbstractHessian
    directions: DirectionFinder
    line_search: LineSearch
    test: KKTTest
    guards: Safeguards
    verbose: bool = eqx.field(static=True)

    @classmethod
    def assemble(
        cls,
        config: SLSQPConfig,
        inner_solver: AbstractInnerSolver | None,
        verbose: bool,
        problem: Problem,
    ) -> "Method":
        memory = config.lbfgs.memory or _default_memory(problem.layout.size)
        krylov = choose_krylov(inner_solver, config)
        check_memory(problem, memory, krylov is not None, config.memory_limit)
        return cls(
            config,
            DenseBFGS(config.lbfgs) if memory is None else LBFGS(config.lbfgs, memory),
            DirectionFinder(config, krylov),
            LineSearch(config.line_search),
            KKTTest(config.tolerance),
            Safeguards(config),
            verbose,
        )

    def init(self, problem: Problem, x: Float[Array, " n"]) -> SLSQPState:
        point = problem.evaluate(problem.project(x))
        scales, reach = initial_scales(problem, point, self.config.scaling)
        sizes, zeros = scales.at(point), jnp.zeros_like(point.c)
        verdict = self.test.judge(problem, point, scales, sizes, zeros, None)
        # With no objective to speak of, the problem is one of least squares.
        equations = ~verdict.feasible & (sizes.objective == 0)
        scaled, no = self.config.scaling, jnp.array(False)
        restoration = Restoration.at(problem, point, sizes, scaled, equations, no)
        done, result = first_of(
            (jnp.any(problem.lower > problem.upper), RESULTS.infeasible),
            (~point.is_finite(), RESULTS.nonfinite),
            (
                verdict.optimal & (self.config.tolerance.min_steps == 0),
                RESULTS.successful,
            ),
        )
        # Equalities, violated rows and bounds that are pressed on start active.
        pressed = jnp.sign(verdict.residuals.bound_multipliers).astype(jnp.int8)
        slack = ((point.c > 0) & ~problem.is_equality).astype(jnp.int8)
        return SLSQPState(
            point=point,
            sizes=sizes,
            error=verdict.error,
            multipliers=zeros,
            working_set=Pair(-pressed, -slack),
            hessian=self.hessian.init(
                _fresh(problem, point, sizes, reach, restoration)
            ),
            penalty=zeros,
            restoration=restoration,
            stabilisation=Stabilisation(jnp.zeros((), jnp.int32)),
            progress=Progress.start(point, verdict),
            scales=scales,
            counters=Counters.start(x.dtype),
            steps=jnp.zeros((), jnp.int32),
            done=done,
            result=_while_running(done, result),
            m_eq=problem.m_eq,
        )

    def step(self, problem: Problem, state: SLSQPState) -> SLSQPState:
        start, restoring = state.point, state.restoration.active

        # Subproblem.
        model = self.hessian.matrix(state.hessian)
        proposal = self.directions.propose(problem, state, model)
        multipliers = jnp.where(restoring, 0, proposal.solution.multipliers)

        # Line search.
        penalty = next_penalty(state.penalty, multipliers, state.sizes)
        merit = make_merit(problem, penalty, state.restoration)
        search = self.line_search.search(
            problem,
            merit,
            start,
            state.sizes,
            proposal.direction,
            state.progress.credit,
        )
        point, s = search.point, search.point.x - start.x

        # Update.
        kept = proposal.blend(state.multipliers, multipliers, search.alpha)
        secant = Secant(s, problem.gradient_change(start, point, kept), model.mv(s))
        hessian, skipped = self.hessian.update(state.hessian, secant)

        # Test.
        scales, sizes = state.scales, state.scales.at(point)
        moved = max_abs(s / sizes.x)
        if self.config.adaptive_cg.use_inexact_stationarity:
            multipliers = jnp.where(restoring, 0, proposal.refitted_multipliers(point))
        verdict = self.test.judge(problem, point, scales, sizes, multipliers, moved)

        stepped = dataclasses.replace(
            state,
            point=point,
            sizes=sizes,
            error=verdict.error,
            multipliers=kept,
            working_set=proposal.solution.working_set,
            hessian=hessian,
            penalty=penalty,
            steps=state.steps + 1,
        )
        step = Step(
            stepped.steps,
            start,
            proposal,
            merit,
            search,
            secant,
            skipped,
            moved,
            verdict,
        )
        return self._safeguard(problem, stepped, step)

    def _safeguard(self, problem: Problem, state: SLSQPState, step: Step) -> SLSQPState:
        """Switch phase, reset the model or stop, as the recent steps call for."""
        guards, point, sizes = self.guards, state.point, state.sizes
        progress = guards.observe(state.progress, step, state.scales.objective)
        restoration, infeasible = state.restoration.after_step(
            problem,
            step.start,
            step.search,
            sizes,
            step.verdict.feasible,
            step.proposal.is_elastic,
            guards.stuck(progress),
            self.config.scaling,
        )
        switched = restoration.active != state.restoration.active
        blowup = progress.run("blowups") > 0
        progress = progress.forgiven(switched | restoration.is_nudging)

        optimising = problem.is_equality & ~state.restoration.active
        stabilisation = state.stabilisation.after_step(
            jnp.where(optimising, step.proposal.solution.multipliers, 0),
            sizes,
            step.search.alpha,
        )
        relax, soften = stabilisation.has_just_begun, guards.should_soften(progress)
        restart = guards.should_restart(progress) | relax
        hessian = self.hessian.restart(
            self.hessian.soften(state.hessian, soften),
            restart | switched | restoration.active,
            _fresh(problem, point, sizes, sizes.x, restoration),
        )
        falling = step.verdict.feasible & (point.f < step.start.f)
        runaway = falling & state.scales.has_run_away(point)
        done, result = self._stop(
            progress, step.verdict, state.steps, infeasible, runaway
        )

        figures = step_figures(problem, step, self.config.qp.max_iter) | {
            "step": state.steps,
            "tail_ls_failures": progress.run("ls_failures"),
            "n_hessian_resets": soften | restart,
            "n_divergence_blowups": blowup,
            "divergence_triggered": guards.blown_up(progress),
        }
        if self.verbose:
            print_step(figures)
        return dataclasses.replace(
            state,
            multipliers=jnp.where(switched | relax, 0, state.multipliers),
            hessian=hessian,
            # A penalty left huge by earlier multipliers may be why the step failed.
            penalty=jnp.where(switched | soften | restart, 0, state.penalty),
            restoration=restoration,
            stabilisation=stabilisation,
            progress=progress,
            counters=state.counters.add(figures),
            done=done,
            result=result,
        )

    def _stop(
        self,
        progress: Progress,
        verdict: Verdict,
        steps: Count,
        infeasible: Flag,
        runaway: Flag,
    ) -> tuple[Flag, Result]:
        guards, tolerance = self.guards, self.config.tolerance
        solved = verdict.optimal | guards.settled(progress)
        out_of_steps = tolerance.max_steps is not None and steps >= tolerance.max_steps
        stop, code = first_of(
            (solved, RESULTS.successful),
            (runaway, RESULTS.unbounded),
            (infeasible, RESULTS.infeasible),
            (guards.blown_up(progress), RESULTS.iterate_blowup),
            (guards.qp_exhausted(progress), RESULTS.qp_subproblem_failure),
            (guards.search_exhausted(progress), RESULTS.line_search_failure),
            (guards.stagnant(progress), RESULTS.merit_stagnation),
            (jnp.asarray(out_of_steps), RESULTS.nonlinear_max_steps_reached),
        )
        done = stop & (~solved | (steps >= tolerance.min_steps))
        return done, _while_running(done, code)


def _while_running(done: Flag, code: Result) -> Result:
    """`code` once `done`. Until then, Optimistix would stop at any but `successful`."""
    running: Result = RESULTS.successful
    return RESULTS.where(done, code, running)


def _fresh(
    problem: Problem,
    point: Point,
    sizes: Sizes,
    reach: Float[Array, " n"],
    restoration: Restoration,
) -> Float[Array, " n"]:
    """The diagonal of a Hessian model with no history, in either phase."""
    damping = restoration.curvature(problem, point, sizes)
    return jnp.where(restoration.active, damping, first_curvature(point, reach))
