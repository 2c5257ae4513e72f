"""The record of how the recent steps went."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._common.arrays import Count, Flag, Scalar
from .._problem.problem import Point
from .optimality import Residuals, Verdict

_RUNS = (
    "qp_failures",
    "ls_failures",
    "relaxed",
    "zero_steps",
    "idle",
    "blowups",
    "acceptable",
    "rounding",
)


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

    def next_runs(self, **continues: Flag) -> Int[Array, " runs"]:
        """The runs that `continues` one step longer, and the others ended."""
        flags = jnp.stack([continues.get(name, False) for name in _RUNS])
        return jnp.where(flags, self.runs + 1, 0)

    def forgiven(self, when: Flag) -> "Progress":
        """If `when`, with every run ended, as a new phase begins."""
        least_error = jnp.where(when, jnp.inf, self.least_error)
        credit, runs = jnp.where(when, 0, self.credit), jnp.where(when, 0, self.runs)
        return Progress(self.best, least_error, credit, runs)
