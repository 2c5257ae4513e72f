"""Estimates of the seconds that a step takes on one core of a CPU.

They are right to a factor of about three, which is enough: where the choice of method
matters, the costs differ by more.
"""

import math
from typing import NamedTuple

from .._common.arrays import on_one_cpu
from .._linalg.ldl import Analysis
from .._problem.inspection import Work

# One operation on an element, in a matrix product, and in sparse factors.
_ELEMENT, _MATRIX, _FACTOR = 5e-10, 4e-11, 2e-10
# The rest of an SQP step: a fixed part, and one for each variable.
_SQP_STEP, _SQP_VARIABLE = 5e-5, 1.5e-7
# The same of a Newton step, for each unknown and each entry of its matrix.
_NEWTON_STEP, _NEWTON_UNKNOWN, _NEWTON_ENTRY = 1e-4, 5e-7, 3e-8
# The linear systems that a subproblem solves.
_PIVOTS = 3
# A gradient is about this share of the work in a product with the Hessian.
_GRADIENT_SHARE = 0.5
# Products are taken in groups whose arrays have about this many elements in all. XLA
# fuses most away, and the rest stay in the cache. The least group fills a register.
_CACHED, _LEAST_GROUP = 2**23, 8


def _together(work: Work) -> float:
    """Matrix products, and accelerators, are quickest with all at once."""
    if _MATRIX * work.matrix >= _ELEMENT * work.elements or not on_one_cpu():
        return math.inf
    return max(_CACHED / work.elements, _LEAST_GROUP)


def seconds(work: Work) -> float:
    return _ELEMENT * work.elements + _MATRIX * work.matrix


def gauss_newton_step(n: int, m: int, k: int, product: Work) -> float:
    """For `k` residuals, and that work in a `product` with their Jacobian."""
    system = 2 * n + min(m, 2 * n)
    factors = 2 * k * n**2 + _PIVOTS * (system**3 + 4 * n**3)
    return _SQP_STEP + n * seconds(product) + _MATRIX * factors


class Costs(NamedTuple):
    """A problem's sizes, and the work in one product with its Jacobian and Hessian.
    With forward mode alone, each pair of those products adds the `nested` work."""

    n: int
    m: int
    jacobian: Work
    hessian: Work
    nested: Work = Work()

    @property
    def together(self) -> tuple[float, float]:
        """How many products of each kind are best taken at once."""
        return _together(self.jacobian), _together(self.hessian.plus(self.nested))

    def sqp_step(self, full: bool) -> float:
        """With a `full` matrix, or else with L-BFGS."""
        n, m = self.n, self.m
        system = (n + m) ** 3 / 3 if full else m * n * min(m, n) + min(m, n) ** 3 / 3
        return (
            _SQP_STEP
            + _SQP_VARIABLE * n
            + _GRADIENT_SHARE * seconds(self.hessian)
            + min(m, n) * seconds(self.jacobian)
            + _PIVOTS * (_ELEMENT * m * n + _MATRIX * system)
        )

    def newton_step(
        self,
        entries: int,
        products: tuple[int, int] = (1, 1),
        analysis: Analysis | None = None,
    ) -> float:
        """For so many `entries` in the matrix, from so many `products` of each kind.
        What is left out is not yet known, and the estimate is then a lower bound."""
        factors = 0.0
        if analysis is not None:
            block = analysis.layout.block
            factors = _MATRIX * block**3 / 3 if block else _FACTOR * analysis.operations
        return (
            _NEWTON_STEP
            + _NEWTON_UNKNOWN * (self.n + self.m)
            + _NEWTON_ENTRY * entries
            + products[0] * seconds(self.jacobian)
            + products[1] * seconds(self.hessian)
            + products[0] * products[1] * seconds(self.nested)
            + factors
        )
