"""The stopping rules of the two presets. Neither can loosen the KKT test."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Flag, Scalar, max_abs
from .._common.checks import check_number
from .._problem.problem import Point, Problem
from .._problem.scaling import Scales, Sizes
from .optimality import KKTTest, Residuals, Verdict


class KraftTermination(eqx.Module):
    """Stop as SciPy's SLSQP does, in place of the default safeguards.

    The violations must sum to less than `ftol`, and so must the predicted decrease, the
    actual change in f, or the step. That can happen far from a solution. Unless the
    point also passes the KKT test, the result is `RESULTS.premature_stop`.

    **Arguments:**

    - `ftol`: as in SciPy. Unset, it is `ToleranceConfig.atol`.
    """

    ftol: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.ftol is not None:
            check_number("ftol", self.ftol)


class OpenSQPTermination(eqx.Module):
    """Stop when the scaled test of OpenSQP and SNOPT is met.

    Each violation must be at most `atol` (1 + |x|), and stationarity and
    complementarity at most `rtol` (1 + |multipliers|), in the max norm. A huge
    multiplier or a huge x would let any point pass, so the default KKT test must be met
    too.
    """


class ScaledKKTTest(KKTTest):
    """The test that `OpenSQPTermination` asks for."""

    def passes_scaled(self, point: Point, residuals: Residuals) -> Flag:
        rtol, atol = self.tolerances(point.x)
        largest = jnp.maximum(
            max_abs(residuals.multipliers), max_abs(residuals.bound_multipliers)
        )
        optimality = jnp.maximum(residuals.stationarity, residuals.complementarity)
        feasible = residuals.feasibility <= atol * (1 + max_abs(point.x))
        return feasible & (optimality <= rtol * (1 + largest))

    def judge(
        self,
        problem: Problem,
        point: Point,
        scales: Scales,
        sizes: Sizes,
        multipliers: Float[Array, " m"],
        moved: Scalar | None,
    ) -> Verdict:
        verdict = super().judge(problem, point, scales, sizes, multipliers, moved)
        passes = self.passes_scaled(point, verdict.residuals)
        return dataclasses.replace(
            verdict,
            optimal=verdict.optimal & passes,
            acceptable=verdict.acceptable & passes,
            at_rounding=verdict.at_rounding & passes,
        )
