"""Solving with the KKT matrix by the null-space method: `factor`, then `solve`.

An SVD of the working set finds its rank, so redundant constraints do no harm. What
remains is the reduced Hessian. That is positive definite at an isolated minimum, so any
lineax solver can take it, with or without forming it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._common.arrays import (
    Count,
    Scalar,
    count,
    epsilon,
    max_abs,
    positive_or,
    probe_vector,
)
from .equations import KKTMatrix, PrimalDual, Stacked, Vector, stack, unstack
from .row_space import RowSpace
from .tolerances import contraction, rank_tolerance

# Up to this many variables, forming the reduced Hessian costs less than iterating.
_DENSE_LIMIT = 256
# This many steps serve a condition number of about 1e4 after scaling.
_MAX_CG_STEPS = 2000
# CG's relative tolerance, and the ulp below which the dtype cannot deliver it.
_CG_TOLERANCE, _CG_ULP = 1e-9, 32
# The mean of this many products is seldom far below the length of a row.
_PRODUCTS = 3
# Two sweeps of Ruiz's equilibration take the fourth root of the imbalance.
_SWEEPS = 2


def _default_solver(like: Vector, rough: bool) -> lx.AbstractLinearSolver:
    if like.size <= _DENSE_LIMIT:
        return lx.Cholesky()
    fine = max(_CG_TOLERANCE, _CG_ULP * epsilon(like))
    tol = contraction(like) / 2 if rough else fine
    # The true residual is checked afterwards, so CG need not refresh its own.
    return lx.CG(rtol=tol, atol=tol, max_steps=_MAX_CG_STEPS, stabilise_every=None)


def equilibrate(matrix: KKTMatrix, sizes: Vector) -> tuple[Vector, Vector]:
    """Units in which the Hessian's rows have about unit length, zero for a fixed
    variable; and how far each entry of the gradient moves when x moves by `sizes`.

    Products with pseudo-random vectors measure the lengths. Unlike an estimate of the
    diagonal, that cannot come out near zero by chance.
    """
    probes = probe_vector(jnp.tile(sizes, _PRODUCTS)).reshape(_PRODUCTS, -1)
    free = ~matrix.fixed

    def sweep(scales: Vector, first: Array) -> tuple[Vector, Vector]:
        used = jnp.where(first, sizes, scales)
        images = jax.lax.map(lambda v: used * matrix.hessian_mv(used * v), probes)
        measured = jnp.sum(jnp.abs(images), axis=0) / jnp.sum(jnp.abs(probes), axis=0)
        curved = free & (measured > 0)
        logs = jnp.where(curved, jnp.log(measured), 0)
        typical = jnp.exp(
            jnp.sum(logs) / jnp.maximum(count(curved), 1).astype(logs.dtype)
        )
        # Magnifying a flat variable without limit would make all its rows parallel.
        lengths = jnp.maximum(measured, contraction(sizes) * typical)
        improved = scales * jax.lax.rsqrt(jnp.where(curved, lengths, typical))
        return jnp.where(first, scales, improved), measured

    # One more sweep comes first and only measures, with the fixed variables too.
    columns, lengths = jax.lax.scan(
        sweep, jnp.where(free, sizes, 0), jnp.arange(_SWEEPS + 1) == 0
    )
    return columns, positive_or(lengths[0] / sizes, 0.0)


def _multipliers(
    matrix: KKTMatrix, rows: RowSpace, columns: Vector, gradient: Vector
) -> Stacked:
    _, lower, upper = unstack(matrix.working, gradient.size)
    general = rows.multipliers(jnp.where(matrix.fixed, 0, columns * gradient))
    rest = gradient - matrix.linear.jacobian.rmv(general)
    return stack(general, jnp.where(lower, rest, 0), jnp.where(upper, -rest, 0))


def multiplier_fit(
    matrix: KKTMatrix, sizes: Vector
) -> tuple[Callable[[Vector], Stacked], Count]:
    """`Factors.multipliers` with no need for a definite Hessian, and the rank. Nearly
    dependent constraints count as dependent."""
    rows = RowSpace.clearly_independent(matrix, sizes)
    return functools.partial(_multipliers, matrix, rows, sizes), rows.rank


class Factors(NamedTuple):
    """A `KKTMatrix`, ready for any number of right-hand sides."""

    matrix: KKTMatrix
    columns: Vector
    row_space: RowSpace
    reduced: lx.AbstractLinearOperator
    solver: lx.AbstractLinearSolver | None
    state: Any

    @property
    def rank(self) -> Count:
        """Of the general constraints in the working set, on the free variables."""
        return self.row_space.rank

    @property
    def condition(self) -> Scalar:
        """About the condition number of the working set's Jacobian."""
        return max_abs(self.row_space.inverse)

    def normalised(self, values: Float[Array, " m"]) -> Float[Array, " m"]:
        """A change in the general constraints, as if their gradients had length one."""
        return self.row_space.scales * values

    def reduce(self, gradient: Vector) -> Vector:
        """The scaled reduced gradient. Times `columns`, it lies in the null space."""
        return self.row_space.project(self._scaled(gradient))

    def project(self, step: Vector) -> Vector:
        """The nearest step in the null space, in the units of `columns`."""
        scaled = step / positive_or(self.columns, jnp.inf)
        return self.columns * self.row_space.project(scaled)

    def multipliers(self, gradient: Vector) -> Stacked:
        """The least-squares multipliers of the working set, of least norm."""
        return _multipliers(self.matrix, self.row_space, self.columns, gradient)

    def solve(self, b: PrimalDual, rough: bool = False) -> PrimalDual:
        """The solution of `matrix.mv(v) = b`, or NaN if none was found. Dependent
        constraints are met in the least-squares sense. If `rough`, the relative error
        may be as large as `contraction`."""
        matrix, rows = self.matrix, self.row_space
        held = jnp.where(matrix.working, b.multipliers, 0)
        general, lower, upper = unstack(held, b.x.size)
        x = upper - lower
        x = x + self.columns * rows.shortest(-general - matrix.linear.jacobian.mv(x))
        u = self._invert(self.reduce(b.x - matrix.hessian_mv(x)), rough)
        x = x + self.columns * rows.project(u)
        multipliers = self.multipliers(matrix.hessian_mv(x) - b.x)
        return PrimalDual(x, jnp.where(matrix.working, multipliers, -b.multipliers))

    def _scaled(self, gradient: Vector) -> Vector:
        return jnp.where(self.matrix.fixed, 0, self.columns * gradient)

    def _invert(self, b: Vector, rough: bool) -> Vector:
        size: Scalar = positive_or(max_abs(b), 1.0)
        solver = self.solver or _default_solver(b, rough)
        u, result, _ = solver.compute(self.state, b / size, {})
        solved = (
            (max_abs(self.reduced.mv(u) - b / size) <= contraction(b))
            & (result == lx.RESULTS.successful)
            & (self.condition * rank_tolerance(b) <= 1)
        )
        return jnp.where(solved, size * u, jnp.nan)


def factor(
    matrix: KKTMatrix,
    columns: Vector,
    sizes: Vector,
    solver: lx.AbstractLinearSolver | None,
    rank: Count | None = None,
) -> Factors:
    """`columns` comes from `equilibrate`. The `rank` is found unless it is given."""
    rows, fixed = RowSpace.of(matrix, columns, sizes, rank), matrix.fixed

    def product(v: Vector) -> Vector:
        """The scaled Hessian on the null space, and the identity off it."""
        inside = jnp.where(fixed, 0, rows.project(v))
        image = jnp.where(fixed, 0, columns * matrix.hessian_mv(columns * inside))
        return rows.project(image) + (v - inside)

    chosen = solver or _default_solver(sizes, rough=False)
    reduced = _operator(product, sizes, dense=isinstance(chosen, lx.Cholesky))
    return Factors(matrix, columns, rows, reduced, solver, chosen.init(reduced, {}))


def _operator(
    product: Callable[[Vector], Vector], like: Vector, dense: bool
) -> lx.AbstractLinearOperator:
    tag = lx.positive_semidefinite_tag
    if not dense:
        shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
        return lx.FunctionLinearOperator(product, shape, tag)
    # One column at a time, as the caller's functions may be callbacks, or be large.
    entries = jax.lax.map(product, jnp.eye(like.size, dtype=like.dtype))
    return lx.MatrixLinearOperator(entries, tag)
