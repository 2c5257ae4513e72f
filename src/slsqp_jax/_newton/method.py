"""The step of Newton's method, and its start."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, count, epsilon, max_abs, select, zeros_as
from .._common.config import SLSQPConfig
from .._common.control import only_if
from .._driver.method import AbstractMethod, Figures, Reaction, Step, Verdict
from .._driver.optimality import KKTTest, Optimality
from .._driver.progress import Patience
from .._driver.state import SLSQPState, with_own
from .._driver.warm_start import WarmStart
from .._globalisation.stabilisation import Stabilisation
from .._kkt.sparse import SparseFactorisation
from .._linalg.sparse import SparseJacobian, SparseSymmetric
from .._problem.problem import Point, Problem
from .._problem.scaling import Origin, Sizes
from .._qp.working_set import at_limits, working_set_of
from . import active_set, entry, evidence, phases, predictor, units
from .barrier import Barrier, Stacked, pushed_inside
from .filter import Filter
from .newton import Correction, Newton, System
from .restoration import SoftRows
from .search import search
from .state import ACTIVE_SET, BARRIER, RESTORING, NewtonState, Pace
from .step import NewtonStep, Transition, advance
from .units import Units

# The inexact steps that end a solve in float32. In float64 they more often come from
# dependent constraints, which later steps may leave behind.
_INEXACT_STEPS = 30
# Below this weight, the barrier's matrix is as ill-conditioned as that of a solution.
_LATE = 1e-6


class SparseNewton(AbstractMethod):
    """Barrier steps from a cold start; SQP steps to finish, and from a warm start."""

    test: KKTTest
    patience: Patience
    config: SLSQPConfig = eqx.field(static=True)

    def propose(self, problem: Problem, state: SLSQPState) -> tuple[SLSQPState, Step]:
        # Newton's step and its line search, or else the jump that begins a phase.
        state, target = phases.before_step(problem, state)
        jump, newton = state.own.jump, eqx.filter_jit(self._newton_step)
        step = only_if(
            ~(jump | problem.idle),
            lambda: newton(problem, state),
            zeros_as(lambda: newton(problem, state)),
        )
        x = jnp.where(jump, target, step.search.trial.x)
        point = problem.evaluate(x, state.sizes.x)
        moved = (jump | step.search.trial.accepted) & point.is_finite()

        taken = Transition(state, step, moved)
        new = advance(problem, taken, select(moved, point, state.point))
        sensitivity = evidence.sensitivity_at(new, taken, self.test)
        new = dataclasses.replace(new, sensitivity=sensitivity)
        return new, evidence.summary(problem, new, taken, self.test)

    def react(
        self, problem: Problem, state: SLSQPState, step: Step, verdict: Verdict
    ) -> tuple[SLSQPState, Reaction]:
        taken: Transition = step.own
        outcome = phases.Outcome(*taken, verdict.optimality, self.test)
        new, least_violated = phases.next_phase(problem, state, outcome, step.concave)
        # With a new weight the barrier has a new problem.
        restarted = new.own.barrier.weight != taken.old.own.barrier.weight
        stalled = self.patience.stalled(state.progress.runs) & ~restarted
        inexact = new.own.inexact >= jnp.where(stalled, 1, _INEXACT_STEPS)
        lacking = jnp.invert(state.point.fits_pattern())
        return new, Reaction(
            _figures(problem, taken, new),
            restarted,
            wrong_sparsity=taken.step.wrong_sparsity | lacking,
            least_violated=least_violated,
            imprecise=state.point.x.dtype == jnp.float32 and inexact,
        )

    def _newton_step(self, problem: Problem, state: SLSQPState) -> NewtonStep:
        assert problem.structure is not None
        own, point = state.own, state.point
        hessian, holds = _hessian(problem, state)
        hessian = hessian.finite_or(curvature := own.units.curvature(state.sizes))
        assert isinstance(point.jacobian, SparseJacobian)
        bends = hessian.abs_mv(state.sizes.x)
        scales = own.units.local_curvature(point, state.sizes, bends, state.multipliers)
        kkt = SparseFactorisation(hessian, point.jacobian, scales, problem.structure)
        system, barrier = _system(problem, state, curvature), own.barrier
        late = own.may_end | (barrier.weight < _LATE * own.units.objective)
        mismatch = own.mismatch(problem, point) / own.units.rows
        feasible = max_abs(mismatch) <= epsilon(mismatch) ** 0.5
        newton = Newton.of(problem, kkt, system, own.correction, late, feasible)

        weight, products, predicted = predictor.aim(problem, state, newton)
        state = with_own(state, barrier=dataclasses.replace(barrier, weight=weight))
        newton = dataclasses.replace(
            newton, system=_system(problem, state, curvature, products)
        )
        found = search(problem, state, newton, products, self.config.line_search)
        return NewtonStep(
            found,
            newton.correction,
            newton.factorisations,
            newton.convex,
            newton.concavity,
            newton.shortening(found.direction.x),
            bends,
            hessian.abs_mv(point.x),
            ~holds,
            weight,
            predicted,
        )

    def first_x(
        self, problem: Problem, x: Float[Array, " n"], warm: Flag | bool
    ) -> Float[Array, " n"]:
        """A `warm` start stays on its bounds, for SQP steps."""
        return jnp.where(warm, x, pushed_inside(problem, x))

    def first_sizes(
        self, problem: Problem, point: Point, automatic: bool
    ) -> tuple[Origin, Sizes]:
        return units.first_sizes(problem, point, automatic)

    def init(
        self, problem: Problem, state: SLSQPState, optimality: Optimality
    ) -> SLSQPState:
        point, no, zero = state.point, jnp.array(False), jnp.int32(0)
        units = Units.at(problem, point, state.sizes, self.config.scaling)
        barrier = Barrier.start(problem, point.x, point.c, state.sizes, units)
        mismatch = barrier.mismatch(problem, point.c, barrier.gaps)
        multipliers = barrier.multipliers(problem, state.multipliers)
        first = Filter.start(jnp.sum(jnp.abs(mismatch) / units.rows))
        hessian = None
        if problem.plan.quadratic:
            hessian = problem.hessian(point, state.multipliers, state.sizes.x)
        own = NewtonState(
            phase=zero + BARRIER,
            jump=no,
            barrier=barrier,
            interior=point.x,
            interior_multipliers=multipliers,
            pace=Pace.start(point.f),
            filter=first,
            correction=Correction.none(point.f),
            restoration=SoftRows(
                barrier.weight / units.objective, first.first_violation, barrier.weight
            ),
            stabilisation=Stabilisation.off(),
            watch=active_set.Watch.begin(point.f),
            finish_at=entry.first_finish(barrier, units),
            perturbed=no,
            inexact=zero,
            newton_length=jnp.full_like(point.f, jnp.inf),
            gauss_newton=~no,
            units=units,
            hessian=hessian,
        )
        fixed = problem.lower == problem.upper
        working_set = working_set_of(fixed, fixed, ~problem.is_equality)
        return dataclasses.replace(
            state, multipliers=multipliers, working_set=working_set, own=own
        )

    def warmed(
        self, problem: Problem, state: SLSQPState, warm: WarmStart
    ) -> SLSQPState:
        """Begin with SQP steps, while the barrier waits inside the bounds. A solve that
        `resumes` goes on in its phase instead, as a few steps may not get through one.
        Its problem may have changed, so it keeps no filter and no Hessian."""
        point, earlier = state.point, warm.earlier
        multipliers = warm.multipliers(problem)
        held = active_set.guessed(problem, point, multipliers, state.own.units)
        held = held._replace(primal=warm.guess.held(problem, held.primal))
        multipliers = jnp.where(held.dual == 0, multipliers, 0)
        on_bounds = at_limits(held.primal, problem.lower, problem.upper, point.x)
        own = entry.with_cold_barrier(problem, state, point.x).own
        own = dataclasses.replace(
            own, phase=jnp.int32(ACTIVE_SET), jump=jnp.any(on_bounds != point.x)
        )
        if earlier is not None and isinstance(last := earlier.own, NewtonState):
            suits = last.barrier.suits(problem, last.interior, state.sizes)
            last = dataclasses.replace(
                last, filter=own.filter, inexact=own.inexact, hessian=own.hessian
            )
            own, held, multipliers = select(
                warm.resumes & suits,
                (last, earlier.working_set, earlier.multipliers),
                (own, held, multipliers),
            )
        return dataclasses.replace(
            state, multipliers=multipliers, working_set=held, own=own
        )


def _hessian(problem: Problem, state: SLSQPState) -> tuple[SparseSymmetric, Flag]:
    """That of the Lagrangian, which has no f during restoration; and whether it fits
    its pattern."""
    own, point = state.own, state.point
    if own.hessian is None:
        if problem.plan.residuals:
            problem = problem.neglecting(own.gauss_newton.astype(point.x.dtype))
        f_weight = own.optimising.astype(point.x.dtype)
        return problem.hessian(point, state.multipliers, state.sizes.x, f_weight)
    constant, holds = own.hessian
    return jax.tree.map(lambda a: jnp.where(own.optimising, a, 0), constant), holds


def _system(
    problem: Problem,
    state: SLSQPState,
    curvature: Float[Array, " n"],
    products: Stacked | None = None,
) -> System:
    """Newton's system in the present phase. Only its residual depends on the `products`
    that the barrier aims at."""
    own, point = state.own, state.point
    barrier, units = own.barrier, own.units
    gradient = jnp.where(own.optimising, point.gradient, 0)
    gradient -= point.jacobian.rmv(state.multipliers)
    products = jnp.zeros_like(barrier.gaps) if products is None else products
    residual = barrier.residual(
        problem, point, gradient, state.origin.typical, products
    )
    system = barrier.system(problem, residual, units)
    damping = jnp.sqrt(barrier.weight / units.objective) * curvature
    soft = own.restoration.softened(system, state.multipliers, damping, units)
    held = active_set.system(point, gradient, state.working_set)
    system = select(own.phase == ACTIVE_SET, held, system)
    if problem.m_eq > 1:
        proximal = own.stabilisation.weight(state.error) / units.objective
        proximal = jnp.where(problem.is_equality, proximal * units.rows**2, 0)
        system = system._replace(regularisation=system.regularisation + proximal)
    return select(own.phase == RESTORING, soft, system)


def _figures(problem: Problem, taken: Transition, new: SLSQPState) -> Figures:
    old, step, moved = taken
    own, found, (sides, rows) = old.own, step.search, new.working_set
    searched, fixed = ~own.jump, count(sides != 0)
    return {
        "n_qp_iterations": step.factorisations,
        "n_proj_refinements": found.solves,
        "max_proj_residual": found.error,
        "n_nan_directions": searched & ~step.convex,
        "max_bound_fixed": fixed,
        "max_active_ineq": fixed + count((rows == 0) & ~problem.is_equality),
        "working_set_size": fixed + count(rows == 0),
        "n_ls_failures": ~moved,
        "ls_alpha_min": jnp.where(moved & searched, found.trial.alpha, jnp.inf),
        "last_step_size": found.trial.alpha,
        "step_length": max_abs(new.point.x - old.point.x),
        "merit_change": new.point.f - old.point.f,
        "n_second_order_corrections": found.corrected,
        "n_restoration_steps": ~own.optimising,
        "function_evaluations": found.evaluations + 1,
        "gradient_evaluations": jnp.int32(1),
        "barrier": own.phase == BARRIER,
        "convexified": step.correction.used > 0,
    }
