"""The default inner solver: one small factorisation gives the step exactly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._common.arrays import LONG, Scalar, epsilon, matmul, only_if
from .._linalg.lu import solve_scaled
from .._linalg.matrices import DenseSymmetric, Explicit, Jacobian, LowRankSymmetric
from .system import (
    AbstractInnerSolver,
    InnerSolve,
    InnerSolveResult,
    Preconditioner,
    WorkingSetSystem,
)

# Maps (gradient, rhs) to (d, multipliers).
Reduced = Callable[[Array, Array], tuple[Array, Array]]


class DirectSolver(AbstractInnerSolver):
    """Solves the working-set system by one LU factorisation.

    With L-BFGS the matrix has one row for each stored vector and each constraint,
    however many variables there are. This is the step that projected CG would find in
    one iteration with an exact preconditioner, so it needs neither a preconditioner
    nor a tolerance.
    """

    def solve(
        self,
        system: WorkingSetSystem,
        precond_fn: Preconditioner | None = None,
        adaptive_tol: Scalar | None = None,
    ) -> InnerSolveResult:
        return _result(reduce_system(system), system)


def _result(solve: Reduced, system: WorkingSetSystem) -> InnerSolveResult:
    d, multipliers = solve(system.gradient, system.rhs)
    finite = jnp.isfinite(jnp.sum(d) + jnp.sum(multipliers))
    return InnerSolveResult(d, multipliers, finite)


def direct_solve(
    hessian: Explicit, jacobian: Jacobian, free: Bool[Array, " n"]
) -> InnerSolve:
    """`DirectSolver` for systems in these matrices. With many variables most of its
    work is one Gram matrix, which serves for as long as the same ones are `free`."""
    m, n = jacobian.matrix.shape
    if isinstance(hessian, DenseSymmetric) or n <= LONG or is_tall(n, m):
        return DirectSolver().solve
    first = _gram(hessian, jacobian, free)

    def solve(system: WorkingSetSystem) -> InnerSolveResult:
        changed = jnp.any(system.free != free)
        gram = only_if(changed, lambda: _gram(hessian, jacobian, system.free), first)
        return _result(_reduce_low_rank(system, hessian, gram), system)

    return solve


def is_tall(n: int, m: int) -> bool:
    """Whether a system is better reduced to its variables than to its rows."""
    return m > 2 * n + 16


def reduce_system(system: WorkingSetSystem) -> Reduced:
    """Reduce `system` to a small matrix, for use with any gradient and rhs."""
    hessian, n, m = system.hessian, system.free.size, system.active.size
    if not isinstance(hessian, Explicit):
        raise TypeError(
            "`DirectSolver` needs the Hessian's entries. For a Hessian known only by "
            "its product, pass a Krylov solver such as `ProjectedCGCholesky()`."
        )
    if is_tall(n, m):
        return _reduce_tall(system, hessian.dense())
    if isinstance(hessian, LowRankSymmetric):
        gram = _gram(hessian, system.jacobian, system.free)
        return _reduce_low_rank(system, hessian, gram)
    return _reduce_dense(system, hessian.matrix)


def _row_diagonal(
    system: WorkingSetSystem, gram_diagonal: Float[Array, " m"]
) -> Float[Array, " m"]:
    """The softness, raised to where rounding cannot cancel a dependent row's pivot."""
    floor = 16 * epsilon(gram_diagonal) * gram_diagonal
    return jnp.where(system.active, system.softness + floor, 1)


def _reduce_dense(system: WorkingSetSystem, hessian: Float[Array, "n n"]) -> Reduced:
    free, active, n = system.free, system.active, system.free.size
    b = jnp.where(
        free[:, None] & free[None, :], hessian, jnp.eye(n, dtype=hessian.dtype)
    )
    a = jnp.where(active[:, None] & free[None, :], system.jacobian.matrix, 0)
    gram_diagonal = jnp.sum(a**2 / jnp.diagonal(b)[None, :], axis=1)
    mu = _row_diagonal(system, gram_diagonal)
    matrix = jnp.block([[b, -a.T], [a, jnp.diag(mu)]])
    size = jnp.concatenate([jnp.diagonal(b), gram_diagonal + mu])

    def solve(gradient: Array, rhs: Array) -> tuple[Array, Array]:
        sides = [jnp.where(free, -gradient, 0), jnp.where(active, rhs, 0)]
        z = solve_scaled(matrix, size, jnp.concatenate(sides))
        return z[:n], z[n:]

    return solve


def _gram(
    hessian: LowRankSymmetric, jacobian: Jacobian, free: Bool[Array, " n"]
) -> Float[Array, "z z"]:
    """[W; A] D^-1 [W; A]' on the free variables."""
    return jacobian.gram(jnp.where(free, 1 / hessian.diagonal, 0), above=hessian.rows)


def _reduce_low_rank(
    system: WorkingSetSystem, hessian: LowRankSymmetric, gram: Float[Array, "z z"]
) -> Reduced:
    """With B = D - W' N^-1 W and t = N^-1 W d, the step is d = D^-1 (W' t + A' lam - g)
    on the free variables. What is left is a system in (t, lam) alone."""
    jacobian, active, w = system.jacobian, system.active, hessian.rows
    inverse = jnp.where(system.free, 1 / hessian.diagonal, 0)
    k = len(w)
    ww, aw = gram[:k, :k], jnp.where(active[:, None], gram[k:, :k], 0)
    aa = jnp.where(active[:, None] & active[None, :], gram[k:, k:], 0)
    aa = aa + jnp.diag(_row_diagonal(system, jnp.diagonal(aa)))
    size = jnp.diagonal(ww) + jnp.abs(jnp.diagonal(hessian.middle))
    size = jnp.concatenate([size, jnp.diagonal(aa)])
    matrix = jnp.block([[ww - hessian.middle, aw.T], [aw, aa]])

    def solve(gradient: Array, rhs: Array) -> tuple[Array, Array]:
        descent = inverse * gradient
        rows = jnp.where(active, rhs + jacobian.mv(descent), 0)
        z = solve_scaled(matrix, size, jnp.concatenate([matmul(w, descent), rows]))
        t, multipliers = z[:k], z[k:]
        return inverse * (
            matmul(t, w) + jacobian.rmv(multipliers) - gradient
        ), multipliers

    return solve


def _reduce_tall(system: WorkingSetSystem, hessian: Float[Array, "n n"]) -> Reduced:
    """Keep the stiffest rows, and fold the rest into B as A' mu^-1 A, at a cost linear
    in m. Folding in a nearly rigid row would swamp B, but a working set seldom has
    more such rows than variables."""
    a, n = system.jacobian.matrix, system.free.size
    inverse = jnp.where(system.free, 1 / jnp.diagonal(hessian), 0)
    gram_diagonal = system.jacobian.gram_diagonal(inverse)
    mu = _row_diagonal(system, gram_diagonal)
    stiffness = jnp.where(system.active, gram_diagonal / mu, -1)
    kept = jax.lax.top_k(stiffness, n + 8)[1]
    weights = jnp.where(system.active, 1 / mu, 0).at[kept].set(0)
    folded = hessian + matmul(a.T * weights[None, :], a)
    reduced = WorkingSetSystem(
        DenseSymmetric(folded),
        jax.tree.map(lambda rows: rows[kept], system.jacobian),
        system.gradient,
        system.rhs[kept],
        mu[kept],
        system.free,
        system.active[kept],
    )
    solve_reduced = _reduce_dense(reduced, folded)

    def solve(gradient: Array, rhs: Array) -> tuple[Array, Array]:
        d, multipliers = solve_reduced(gradient - matmul(weights * rhs, a), rhs[kept])
        return d, (weights * (rhs - matmul(a, d))).at[kept].set(multipliers)

    return solve
