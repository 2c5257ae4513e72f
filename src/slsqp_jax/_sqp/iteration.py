"""The SQP iteration, on the flattened problem."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, max_abs, positive_or, select
from .._common.config import SLSQPConfig
from .._common.results import RESULTS, Result, first_of
from .._globalisation.line import AbstractLineSearch, Line
from .._globalisation.merit import AbstractMerit
from .._globalisation.merit_function import MeritFunction
from .._hessian.base import AbstractHessian, Secant, model_of
from .._monitor.counters import Counters
from .._problem.problem import Point, Problem
from .._problem.scaling import Sizes, initial_scales
from .._qp.base import AbstractQPSolver
from .._qp.elastic.problem import Pair
from .optimality import KKTTest, Verdict
from .progress import Progress
from .recording import Monitor
from .restoration import Restoration
from .stabilisation import Stabilisation
from .state import SLSQPState
from .subproblem import Proposal, propose
from .supervisor import AbstractSupervisor, Decision, Step


class Method(eqx.Module):
    """The parts of the solver, and the order in which they act. If `refits`, the test
    fits its own multipliers to each new point."""

    config: SLSQPConfig = eqx.field(static=True)
    hessian: AbstractHessian
    qp_solver: AbstractQPSolver
    merit: AbstractMerit
    line_search: AbstractLineSearch
    test: KKTTest
    refits: bool = eqx.field(static=True)
    supervisor: AbstractSupervisor
    monitor: Monitor

    def step(self, problem: Problem, state: SLSQPState) -> SLSQPState:
        start, restoring = state.point, state.restoration.active

        # Subproblem.
        model = model_of(self.hessian, state.hessian, start.x)
        proposal = propose(self.config, self.qp_solver, problem, state, model)
        direction = self.supervisor.review(problem, state, proposal)

        # Line search.
        weights = self.merit.update(state.merit, direction)
        squares = state.restoration.weights
        merit = MeritFunction(self.merit, weights, direction, restoring, squares)
        line = Line.of(problem, merit, state.progress.credit, self.test.value_noise)
        search = self.line_search.search(line)
        point, s = search.point, search.point.x - start.x

        # Update.
        multipliers = self.merit.multipliers(direction, search.alpha)
        multipliers = jnp.where(restoring, 0, multipliers)
        y = problem.gradient_change(start, point, multipliers)
        secant = Secant(s, y, model.mv(s))
        hessian, skipped = self.hessian.update(state.hessian, secant)

        # Test.
        sizes = state.scales.at(point)
        verdict = self._judge(problem, state, proposal, point, sizes)
        step = Step(proposal, line, search, secant, jnp.asarray(skipped), verdict)
        state = dataclasses.replace(
            state,
            point=point,
            sizes=sizes,
            error=verdict.error,
            multipliers=multipliers,
            working_set=proposal.details.working_set,
            hessian=hessian,
            merit=weights,
            steps=state.steps + 1,
        )
        decision = self.supervisor.decide(problem, state, step)
        state = self.monitor.record(problem, state, step, decision)
        return self._obey(problem, state, decision)

    def init(self, problem: Problem, x: Float[Array, " n"]) -> SLSQPState:
        point = problem.evaluate(problem.project(x))
        scales, reach = initial_scales(problem, point, self.config.scaling)
        sizes, zeros = scales.at(point), jnp.zeros_like(point.c)
        verdict = self.test.judge(problem, point, scales, sizes, zeros, None)
        # With no objective to speak of, the problem is one of least squares.
        equations = (
            ~verdict.feasible & (sizes.objective == 0) & self.supervisor.restores
        )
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
        working_set = Pair(-pressed, -slack)
        return SLSQPState(
            point=point,
            sizes=sizes,
            error=verdict.error,
            multipliers=zeros,
            working_set=working_set,
            hessian=self.hessian.init(
                self._fresh(problem, point, sizes, reach, restoration)
            ),
            merit=self.merit.init(point.c),
            restoration=restoration,
            stabilisation=Stabilisation(jnp.zeros((), jnp.int32)),
            progress=Progress.start(point, verdict),
            scales=scales,
            counters=Counters.start(x.dtype),
            history=self.monitor.start(point, verdict, working_set),
            steps=jnp.zeros((), jnp.int32),
            done=done,
            result=_while_running(done, result),
            m_eq=problem.m_eq,
        )

    def _judge(
        self,
        problem: Problem,
        before: SLSQPState,
        proposal: Proposal,
        point: Point,
        sizes: Sizes,
    ) -> Verdict:
        multipliers = proposal.direction.multipliers
        if self.refits:
            multipliers = proposal.refitted_multipliers(point)
        multipliers = jnp.where(before.restoration.active, 0, multipliers)
        moved = max_abs((point.x - before.point.x) / sizes.x)
        return self.test.judge(problem, point, before.scales, sizes, multipliers, moved)

    def _obey(
        self, problem: Problem, state: SLSQPState, decision: Decision
    ) -> SLSQPState:
        """Reset the parts and stop as the supervisor asks, within the step limits."""
        point, sizes, limits = state.point, state.sizes, self.config.tolerance
        hessian = self.hessian.restart(
            self.hessian.soften(state.hessian, decision.soften),
            decision.restart,
            self._fresh(problem, point, sizes, sizes.x, decision.restoration),
        )
        too_soon = (decision.code == RESULTS.successful) & (
            state.steps < limits.min_steps
        )
        too_late = limits.max_steps is not None and state.steps >= limits.max_steps
        done, code = first_of(
            (decision.stop & ~too_soon, decision.code),
            (jnp.asarray(too_late), RESULTS.nonlinear_max_steps_reached),
        )
        return dataclasses.replace(
            state,
            multipliers=jnp.where(decision.new_multipliers, 0, state.multipliers),
            hessian=hessian,
            merit=select(decision.new_merit, self.merit.init(point.c), state.merit),
            restoration=decision.restoration,
            stabilisation=decision.stabilisation,
            progress=decision.progress,
            done=done,
            result=_while_running(done, code),
        )

    def _fresh(
        self,
        problem: Problem,
        point: Point,
        sizes: Sizes,
        reach: Float[Array, " n"],
        restoration: Restoration,
    ) -> Float[Array, " n"]:
        """The diagonal of a Hessian model with no history, in either phase."""
        # Its steepest-descent step moves no variable beyond its reach.
        scaled = positive_or(max_abs(point.gradient * reach), 1.0) / reach**2
        first = jnp.ones_like(reach) if self.hessian.starts_at_identity else scaled
        damping = restoration.curvature(problem, point, sizes)
        return jnp.where(restoration.active, damping, first)


def _while_running(done: Flag, code: Result) -> Result:
    """`code` once `done`. Until then, Optimistix would stop at any but `successful`."""
    running: Result = RESULTS.successful
    return RESULTS.where(done, code, running)
