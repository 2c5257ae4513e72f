"""Solving with the KKT matrix by the null-space method.

An SVD of the active rows finds their rank, so redundant rows do no harm. What remains
is the Hessian on their null space. That is positive definite at an isolated minimum,
so any lineax solver can take it, with or without forming it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._common.arrays import (
    Flag,
    Scalar,
    count,
    epsilon,
    matmul,
    max_abs,
    positive_or,
    scatter,
)
from .equations import KKTMatrix, Unknowns

Vector = Float[Array, " n"]

# Up to this many variables, forming the matrix costs less than iterating.
_DENSE_LIMIT = 256
_MAX_CG_STEPS = 2000
_PROBES = 3


def resolution(like: Float[Array, "..."]) -> float:
    """The largest relative error that still counts as a solution of a linear system."""
    return epsilon(like) ** 0.25


def default_solver(like: Vector, rough: bool) -> lx.AbstractLinearSolver:
    """`rough` asks for little more than `resolution`."""
    if like.size <= _DENSE_LIMIT:
        return lx.Cholesky()
    tol = resolution(like) / 2 if rough else max(1e-9, 32 * epsilon(like))
    # The true residual is checked afterwards, so CG need not refresh its own.
    return lx.CG(rtol=tol, atol=tol, max_steps=_MAX_CG_STEPS, stabilise_every=None)


def column_scales(matrix: KKTMatrix, sizes: Vector) -> Vector:
    """Units in which the Hessian's rows have about unit length; zero if fixed.

    Products with a few scattered vectors measure the lengths. Unlike an estimate of
    the diagonal, that cannot come out near zero by chance.
    """
    free = ~matrix.active.fixed
    probes = scatter(jnp.tile(sizes, _PROBES)).reshape(_PROBES, -1)

    def equilibrate(scales: Vector, _: None) -> tuple[Vector, None]:
        images = jax.lax.map(lambda v: scales * matrix.hessian_mv(scales * v), probes)
        lengths = jnp.sum(jnp.abs(images), axis=0) / jnp.sum(jnp.abs(probes), axis=0)
        curved = free & (lengths > 0)
        logs = jnp.where(curved, jnp.log(lengths), 0)
        typical = jnp.exp(
            jnp.sum(logs) / jnp.maximum(count(curved), 1).astype(logs.dtype)
        )
        # Magnifying a flat variable without limit would make all its rows parallel.
        lengths = jnp.maximum(lengths, resolution(sizes) * typical)
        return scales * jax.lax.rsqrt(jnp.where(curved, lengths, typical)), None

    return jax.lax.scan(equilibrate, jnp.where(free, sizes, 0), length=2)[0]


class RowSpace(NamedTuple):
    """The scaled active rows as left diag(1 / inverse) right, cut to their rank."""

    scales: Float[Array, " m"]
    left: Float[Array, "m k"]
    inverse: Float[Array, " k"]
    right: Float[Array, "k n"]

    @classmethod
    def of(cls, matrix: KKTMatrix, columns: Vector, sizes: Vector) -> "RowSpace":
        problem, jacobian, x = matrix.problem, matrix.jacobian, matrix.z.x
        whole = jacobian.abs_mv(sizes)
        c = jnp.concatenate([problem.eq.value(x), problem.ineq.value(x)])
        # Rows that are dependent on the feasible set are only nearly so beside it.
        off = max_abs(jnp.where(matrix.active.rows, c / positive_or(whole, jnp.inf), 0))
        cutoff = jnp.clip(10 * off, epsilon(x) ** (2 / 3), resolution(x))
        movable = jacobian.abs_mv(jnp.where(matrix.active.fixed, 0, sizes))
        counted = matrix.active.rows & (movable > 16 * epsilon(x) * whole)
        scales = jnp.where(
            counted, jax.lax.rsqrt(jacobian.gram_diagonal(columns**2)), 0
        )
        scaled = scales[:, None] * jacobian.matrix * columns[None, :]
        # LAPACK may never return from an infinity, and is quickest on a tall matrix.
        scaled = jnp.where(jnp.isfinite(scaled), scaled, 0)
        right, values, left = jnp.linalg.svd(scaled.T, full_matrices=False)
        kept = values > cutoff
        inverse = jnp.where(kept, 1 / values, 0)
        return cls(scales, left.T, inverse, jnp.where(kept[:, None], right.T, 0))

    def project(self, v: Vector) -> Vector:
        """The part of `v` in the null space."""
        return v - matmul(matmul(self.right, v), self.right)

    def shortest(self, values: Float[Array, " m"]) -> Vector:
        """The shortest scaled step that changes the rows by `values`."""
        return matmul(
            self.inverse * matmul(self.scales * values, self.left), self.right
        )

    def multipliers(self, force: Vector) -> Float[Array, " m"]:
        """The least multipliers that balance a scaled `force`."""
        return self.scales * matmul(self.left, self.inverse * matmul(self.right, force))


class Factors(NamedTuple):
    """A `KKTMatrix`, ready for any number of right-hand sides."""

    matrix: KKTMatrix
    columns: Vector
    rows: RowSpace
    invert: Callable[[Vector], tuple[Vector, Flag]]

    @classmethod
    def of(
        cls,
        matrix: KKTMatrix,
        columns: Vector,
        sizes: Vector,
        solver: lx.AbstractLinearSolver,
    ) -> "Factors":
        rows, fixed = RowSpace.of(matrix, columns, sizes), matrix.active.fixed

        def reduced(v: Vector) -> Vector:
            """The scaled Hessian on the null space, and the identity off it."""
            inside = jnp.where(fixed, 0, rows.project(v))
            image = jnp.where(fixed, 0, columns * matrix.hessian_mv(columns * inside))
            return rows.project(image) + (v - inside)

        operator = _operator(reduced, matrix, solver)
        state = solver.init(operator, {})

        def invert(b: Vector) -> tuple[Vector, Flag]:
            size: Scalar = positive_or(max_abs(b), 1.0)
            u, result, _ = solver.compute(state, b / size, {})
            solved = max_abs(operator.mv(u) - b / size) <= resolution(b)
            return size * u, solved & (result == lx.RESULTS.successful)

        return cls(matrix, columns, rows, invert)

    def scaled(self, force: Vector) -> Vector:
        return jnp.where(self.matrix.active.fixed, 0, self.columns * force)

    def solve(self, b: Unknowns) -> Unknowns:
        """The solution of `matrix.mv(v) = b`, or NaN if none was found. Dependent rows
        are met in the least-squares sense, and get the least multipliers."""
        matrix, rows, active = self.matrix, self.rows, self.matrix.active
        x = jnp.where(active.fixed, -b.bounds, 0)
        wanted = jnp.where(active.rows, -b.rows - matrix.jacobian.mv(x), 0)
        x = x + self.columns * rows.shortest(wanted)
        u, solved = self.invert(rows.project(self.scaled(b.x - matrix.hessian_mv(x))))
        x = x + self.columns * jnp.where(solved, rows.project(u), jnp.nan)
        force = matrix.hessian_mv(x) - b.x
        multipliers = rows.multipliers(self.scaled(force))
        return Unknowns(
            x,
            jnp.where(active.rows, multipliers, -b.rows),
            jnp.where(
                active.fixed, force - matrix.jacobian.rmv(multipliers), -b.bounds
            ),
        )


def _operator(
    product: Callable[[Vector], Vector],
    matrix: KKTMatrix,
    solver: lx.AbstractLinearSolver,
) -> lx.AbstractLinearOperator:
    x, tag = matrix.z.x, lx.positive_semidefinite_tag
    if not isinstance(solver, lx.Cholesky):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return lx.FunctionLinearOperator(product, like, tag)
    # One column at a time, as the caller's functions may be callbacks, or be large.
    entries = jax.lax.map(product, jnp.eye(x.size, dtype=x.dtype))
    return lx.MatrixLinearOperator(entries, tag)
