"""The safeguards: what to do when steps fail, and when to give up."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ._arrays import Count, Flag, Scalar, epsilon, select
from ._config import SLSQPConfig
from ._problem import Point
from ._step import Step
from ._termination import Residuals, Verdict

_RUNS = (
    "qp_failures",
    "ls_failures",
    "zero_steps",
    "idle",
    "blowups",
    "acceptable",
    "rounding",
)
# How long an acceptable point is given to pass the whole optimality test.
_GRACE = 15


class Candidate(eqx.Module):
    """All that is reported of a point."""

    x: Float[Array, " n"]
    f: Scalar
    c: Float[Array, " m"]
    aux: PyTree
    residuals: Residuals

    @classmethod
    def of(cls, point: Point, verdict: Verdict) -> "Candidate":
        return cls(point.x, point.f, point.c, point.aux, verdict.residuals)


class Progress(eqx.Module):
    """The best point so far, and the lengths of the current `_RUNS` of steps. `credit`
    is how much of the recent fall in merit the next step may give back."""

    best: Candidate
    least_error: Scalar
    credit: Scalar
    runs: Int[Array, " runs"]

    @classmethod
    def start(cls, point: Point, verdict: Verdict) -> "Progress":
        runs = jnp.zeros(len(_RUNS), jnp.int32)
        return cls(
            Candidate.of(point, verdict), verdict.error, jnp.zeros_like(point.f), runs
        )

    def run(self, name: str) -> Count:
        return self.runs[_RUNS.index(name)]

    def forgiven(self, when: Flag) -> "Progress":
        """If `when`, with every run ended, as a new phase begins."""
        least_error = jnp.where(when, jnp.inf, self.least_error)
        credit, runs = jnp.where(when, 0, self.credit), jnp.where(when, 0, self.runs)
        return Progress(self.best, least_error, credit, runs)


class Safeguards(eqx.Module):
    config: SLSQPConfig = eqx.field(static=True)

    @property
    def window(self) -> int:
        """Steps without progress that count as stagnation."""
        limit = self.config.tolerance.max_steps
        return 25 if limit is None else max(limit // 10, 10)

    def observe(self, progress: Progress, step: Step, scale: Scalar) -> Progress:
        """Take note of `step`. Points are compared under the current penalties, and
        `scale` is a size for the merit function."""
        tolerance, merit, verdict = self.config.tolerance, step.merit, step.verdict
        start, search, point = step.start, step.search, step.search.point
        qp_converged, moved = step.proposal.solution.converged, step.moved
        value, previous = merit.value(point.f, point.c), merit.value(start.f, start.c)
        best = merit.value(progress.best.f, progress.best.c)
        # Near a solution the merit function is flat to rounding, but the error is not.
        noise = max(tolerance.stagnation_tol, 8 * epsilon(value))
        fell = value < previous - noise * jnp.abs(previous)
        improved = fell | (verdict.error < 0.9 * progress.least_error)
        rise = tolerance.divergence_factor * jnp.maximum(jnp.abs(best), scale)
        continues = {
            # An unfinished subproblem is no failure if its step was of use.
            "qp_failures": ~qp_converged & ((search.alpha < 1e-3) | (moved == 0)),
            "ls_failures": ~search.succeeded,
            "zero_steps": search.succeeded
            & qp_converged
            & (moved <= 4 * epsilon(moved)),
            "idle": ~improved,
            "blowups": (value - best > rise) & (merit.objective_weight > 0),
            "acceptable": verdict.acceptable,
            # In a narrow valley, rounding can hide a slope along which f still falls.
            "rounding": verdict.at_rounding & ~fell,
        }
        keep = (
            (value <= best) | verdict.optimal | verdict.acceptable | verdict.at_rounding
        )
        return Progress(
            select(keep, Candidate.of(point, verdict), progress.best),
            jnp.minimum(
                jnp.where(improved, verdict.error, jnp.inf), progress.least_error
            ),
            self._credit(progress.credit + previous - value, step),
            jnp.where(
                jnp.stack([continues[name] for name in _RUNS]), progress.runs + 1, 0
            ),
        )

    def _credit(self, balance: Scalar, step: Step) -> Scalar:
        """Newton's method follows a curved valley faster if it may climb the walls a
        little (Zhang and Hager, 2004). The large falls of the first steps earn nothing,
        and a quasi-Newton model would be misled."""
        if not self.config.qp.use_exact_hvp:
            return jnp.zeros_like(balance)
        earning = (step.number > 20) & (step.merit.objective_weight > 0)
        return jnp.where(earning & (balance > 0), 0.9 * balance, 0)

    def should_soften(self, progress: Progress) -> Flag:
        """The first failure of a run costs the Hessian model its older curvature."""
        return (progress.run("qp_failures") == 1) | (progress.run("ls_failures") == 1)

    def should_restart(self, progress: Progress) -> Flag:
        """Failures that outlast their patience cost it everything."""
        return (
            (progress.run("qp_failures") == self.config.qp.failure_patience)
            | (progress.run("ls_failures") == self.config.line_search.failure_patience)
            | (progress.run("idle") == self.window // 2)
        )

    def qp_exhausted(self, progress: Progress) -> Flag:
        return progress.run("qp_failures") >= 2 * self.config.qp.failure_patience

    def search_exhausted(self, progress: Progress) -> Flag:
        patience = self.config.line_search.failure_patience
        return progress.run("ls_failures") >= 2 * patience

    def blown_up(self, progress: Progress) -> Flag:
        return progress.run("blowups") >= self.config.tolerance.divergence_patience

    def stagnant(self, progress: Progress) -> Flag:
        frozen = progress.run("zero_steps") >= self.config.qp.zero_step_patience
        return frozen | (progress.run("idle") >= self.window)

    def stalled(self, progress: Progress) -> Flag:
        """Whether more steps of this kind are pointless."""
        failing = self.qp_exhausted(progress) | self.search_exhausted(progress)
        return failing | self.stagnant(progress)

    def stuck(self, progress: Progress) -> Flag:
        """Whether it is time to try the constraints alone, if they are violated."""
        failing = self.should_restart(progress) | (progress.run("ls_failures") >= 2)
        return failing | self.stalled(progress) | self.blown_up(progress)

    def settled(self, progress: Progress) -> Flag:
        """Whether an acceptable point is the best that more steps will give."""
        acceptable, rounding = progress.run("acceptable"), progress.run("rounding")
        patient = (acceptable >= _GRACE) | (rounding >= 3)
        return patient | ((acceptable + rounding > 0) & self.stalled(progress))
