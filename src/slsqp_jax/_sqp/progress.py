"""How the recent steps went, and when they have failed for long enough."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._common.arrays import Flag, Scalar, epsilon, reduce_together, select
from .._common.config import SLSQPConfig
from .optimality import Optimality
from .state import SLSQPState
from .supervisor import Step

# A step of this many eps leaves x as it is, to rounding.
NEGLIGIBLE = 4
# A change of this many eps in the merit function may be only rounding.
_MERIT_ROUNDING = 8
# Near a solution the merit is flat to rounding, so a step also makes progress if it
# brings the KKT residual below this share of its least.
_ERROR_FALL = 0.9
# A step of this relative length is no wandering among rounding errors.
_LONG_STEP = 1e-3
# An unfinished subproblem is no failure if this share of its step was of use.
_USEFUL = 1e-3
# Steps without progress that count as stagnation; or, with a step limit of the config's
# own, this share of it, but at least so many. The model is reset halfway.
_WINDOW, _WINDOW_SHARE, _LEAST_WINDOW = 25, 10, 10


class Merits(NamedTuple):
    """The merit function under the current penalties, at three points."""

    new: Scalar
    old: Scalar
    best: Scalar

    @classmethod
    def of(cls, state: SLSQPState, step: Step) -> "Merits":
        merit = step.line.merit.exact()
        points = state.point, step.line.direction.start, state.best
        penalties = reduce_together(sums=[merit.penalties(p.c) for p in points])
        pairs = zip(points, penalties, strict=True)
        return cls(*(merit.objective_weight * p.f + penalty for p, penalty in pairs))


class Runs(NamedTuple):
    """For each kind of step, how many there have been in a row. A `level` one is at an
    acceptable point, and has not lowered the merit."""

    qp_failures: Array
    ls_failures: Array
    zero_steps: Array
    idle: Array
    blowups: Array
    level: Array


class Progress(eqx.Module):
    runs: Runs
    least_error: Scalar

    @classmethod
    def start(cls, error: Scalar) -> "Progress":
        return cls(Runs(*[jnp.zeros((), jnp.int32)] * len(Runs._fields)), error)

    def restarted(self, when: Flag) -> "Progress":
        """If `when`, with every run ended, as a new phase begins."""
        return select(when, Progress.start(self.least_error + jnp.inf), self)


class Patience(eqx.Module):
    """The settings that say how long each run may last."""

    qp_failures: int = eqx.field(static=True)
    ls_failures: int = eqx.field(static=True)
    zero_steps: int = eqx.field(static=True)
    idle: int = eqx.field(static=True)
    blowups: int = eqx.field(static=True)
    stagnation_tol: float = eqx.field(static=True)
    divergence_factor: float = eqx.field(static=True)

    @classmethod
    def of(cls, config: SLSQPConfig) -> "Patience":
        limits, limit = config.tolerance, config.tolerance.max_steps
        return cls(
            config.qp.failure_patience,
            config.line_search.failure_patience,
            config.qp.zero_step_patience,
            _WINDOW if limit is None else max(limit // _WINDOW_SHARE, _LEAST_WINDOW),
            limits.divergence_patience,
            limits.stagnation_tol,
            limits.divergence_factor,
        )

    def observe(
        self,
        progress: Progress,
        state: SLSQPState,
        step: Step,
        optimality: Optimality,
        merits: Merits,
        may_climb: Flag,
    ) -> Progress:
        """Take note of `step`, which is no blow-up if it was one that `may_climb`."""
        search, solved, eps = step.search, step.solution.converged, epsilon(merits.new)
        noise = max(self.stagnation_tol, _MERIT_ROUNDING * eps)
        fell = merits.new < merits.old - noise * jnp.abs(merits.old)
        # Beside a huge constant, only the search's slopes show that a long step fell.
        hidden = jnp.abs(merits.new - merits.old) <= step.line.noise
        unseen = hidden & (search.trial.change < 0) & (step.length > _LONG_STEP)
        improved = (
            fell | unseen | (optimality.error < _ERROR_FALL * progress.least_error)
        )
        size = jnp.maximum(jnp.abs(merits.best), state.origin.objective)
        far_above = merits.new - merits.best > self.divergence_factor * size
        if step.line.merit.part.smooth:
            # Steps that lower a smooth merit function can raise the l1 one, which ranks
            # the points here. That is no divergence once it has begun to fall again.
            far_above = far_above & ~fell
        continues = Runs(
            qp_failures=~solved & ((search.alpha < _USEFUL) | (step.length == 0)),
            ls_failures=~search.succeeded,
            zero_steps=search.succeeded & solved & (step.length <= NEGLIGIBLE * eps),
            idle=~improved,
            blowups=far_above & ~may_climb,
            level=optimality.acceptable & (merits.new >= merits.old - step.line.noise),
        )
        runs = jax.tree.map(
            lambda n, on: jnp.where(on, n + 1, 0), progress.runs, continues
        )
        error = jnp.where(improved, optimality.error, jnp.inf)
        return Progress(runs, jnp.minimum(error, progress.least_error))

    def should_soften(self, runs: Runs) -> Flag:
        """The first failure of a run costs the Hessian model its older curvature."""
        return (runs.qp_failures == 1) | (runs.ls_failures == 1)

    def should_restart(self, runs: Runs) -> Flag:
        """Failures that outlast their patience cost it everything."""
        qp, search = runs.qp_failures, runs.ls_failures
        failing = (qp == self.qp_failures) | (search == self.ls_failures)
        return failing | (runs.idle == self.idle // 2)

    def qp_exhausted(self, runs: Runs) -> Flag:
        return runs.qp_failures >= 2 * self.qp_failures

    def search_exhausted(self, runs: Runs) -> Flag:
        return runs.ls_failures >= 2 * self.ls_failures

    def blown_up(self, runs: Runs) -> Flag:
        return runs.blowups >= self.blowups

    def stagnant(self, runs: Runs) -> Flag:
        return (runs.zero_steps >= self.zero_steps) | (runs.idle >= self.idle)

    def stalled(self, runs: Runs) -> Flag:
        """Whether more steps of this kind are pointless."""
        return (
            self.qp_exhausted(runs) | self.search_exhausted(runs) | self.stagnant(runs)
        )
