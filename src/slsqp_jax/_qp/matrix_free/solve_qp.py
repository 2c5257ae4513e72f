"""`solve_qp`: a stand-alone solver for convex quadratic programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._common.arrays import Count, Flag, max_abs, positive_or
from ..._common.checks import check_count, check_number
from ..._kkt.krylov.projected_cg import ProjectedCGCholesky
from ..._kkt.system import AbstractInnerSolver, Preconditioner
from ..._linalg.matrices import Jacobian, MatrixFreeSymmetric
from .dual_active_set import OperatorQP, Settings, dual_active_set

# The default limit on passes. A pass adds or drops one inequality, and each may come
# and go several times. The fixed part is for refinement and for proximal iterations.
_BASE_ITERATIONS, _ITERATIONS_PER_INEQUALITY = 50, 10
# The entries of the probe have magnitudes from this to one: unequal, so that they do
# not cancel in a difference, and none so small that its variable goes unseen.
_MIN_PROBE_ENTRY = 0.5


class QPResult(NamedTuple):
    """What `solve_qp` returns.

    **Attributes:**

    - `d`: the solution, or the last iterate, which need not be feasible.
    - `multipliers_eq`, `multipliers_ineq`: for L = f - multipliers . (A d - b).
    - `active_set`: the inequalities in the final working set.
    - `converged`: whether the KKT conditions hold at `d`, to the working tolerance.
    - `iterations`: the number of linear systems solved.
    - `ping_ponged`: whether the ping-pong detector ended the iteration.
    - `reached_max_iter`: whether `max_iter` did, short of a solution.

    If all three flags are false the iteration stalled: the QP is infeasible, unbounded
    or not convex, or the inner solver cannot reach `tol`.
    """

    d: Float[Array, " n"]
    multipliers_eq: Float[Array, " m_eq"]
    multipliers_ineq: Float[Array, " m_ineq"]
    active_set: Bool[Array, " m_ineq"]
    converged: Flag
    iterations: Count
    ping_ponged: Flag
    reached_max_iter: Flag


def _array(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    array = jnp.asarray(value, dtype)
    if array.shape != shape:
        raise ValueError(f"`{name}` must have shape {shape}, not {array.shape}.")
    return array


def _constraints(kind: str, matrix: Any, rhs: Any, g: Array) -> tuple[Array, Array]:
    if (matrix is None) != (rhs is None):
        raise ValueError(f"`A_{kind}` and `b_{kind}` must be given together.")
    if matrix is None:
        return jnp.zeros((0, g.size), g.dtype), jnp.zeros(0, g.dtype)
    rhs = _array(f"b_{kind}", rhs, (jnp.asarray(rhs).size,), g.dtype)
    return _array(f"A_{kind}", matrix, (rhs.size, g.size), g.dtype), rhs


def _hessian(hvp_fn: Callable, diagonal: Any, g: Array) -> MatrixFreeSymmetric:
    def product(v: Array) -> Array:
        return _array("hvp_fn(v)", hvp_fn(v), g.shape, g.dtype)

    if diagonal is None:
        # One product sets the scale. The signs are random because a vector of ones is
        # in the null space of many Hessians, such as any built from differences.
        probe = np.random.default_rng(0).choice([-1, 1], g.size)
        probe = probe * np.linspace(_MIN_PROBE_ENTRY, 1, g.size)
        diagonal = jnp.full_like(g, max_abs(product(jnp.asarray(probe, g.dtype))))
    diagonal = _array("hessian_diagonal", diagonal, g.shape, g.dtype)
    typical = positive_or(max_abs(diagonal), positive_or(max_abs(g), 1.0))
    return MatrixFreeSymmetric(product, positive_or(diagonal, typical))


def _settings(
    max_iter: int,
    tol: float,
    expand_factor: float,
    mult_drop_floor: float,
    ping_pong_threshold: int | None,
) -> Settings:
    check_count("max_iter", max_iter)
    check_number("tol", tol, below=1)
    check_number("expand_factor", expand_factor)
    check_number("mult_drop_floor", mult_drop_floor)
    # There are always fewer reversals than passes.
    threshold = max_iter if ping_pong_threshold is None else ping_pong_threshold
    check_count("ping_pong_threshold", threshold)
    return Settings(max_iter, tol, expand_factor, mult_drop_floor, threshold)


def solve_qp(
    hvp_fn: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    g: ArrayLike,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    A_ineq: ArrayLike | None = None,
    b_ineq: ArrayLike | None = None,
    *,
    max_iter: int | None = None,
    tol: float = 1e-9,
    expand_factor: float = 1.0,
    mult_drop_floor: float = 0.0,
    ping_pong_threshold: int | None = None,
    inner_solver: AbstractInnerSolver | None = None,
    precond_fn: Preconditioner | None = None,
    initial_active_set: ArrayLike | None = None,
    hessian_diagonal: ArrayLike | None = None,
) -> QPResult:
    """Minimise 1/2 d'Hd + g'd subject to A_eq d = b_eq and A_ineq d >= b_ineq.

    A dual active-set method, which adds or drops one inequality at a time. H must be
    positive semidefinite where the equalities hold. The constraints may be dependent.
    It works under `jit` and `vmap`, in the precision of `g`.

    **Arguments:**

    - `hvp_fn`: the product v -> H v.
    - `g`, `A_eq`, `b_eq`, `A_ineq`, `b_ineq`: the data. Either pair may be left out.
    - `max_iter`: the most linear systems to solve. Unset, 50 plus 10 per inequality.
    - `tol`: the tolerance on each KKT condition, relative to the size of its terms. It
        is raised to what the dtype can deliver.
    - `expand_factor`: the working tolerance grows from `tol` to
        `tol * (1 + expand_factor)` over `max_iter` passes, to break ties (EXPAND).
    - `mult_drop_floor`: an inequality is dropped only if its multiplier would fall
        below minus this, and below the working tolerance. `converged` ignores it.
    - `ping_pong_threshold`: stop once one inequality has undone its own entry or exit
        this many times in a row. Unset, never.
    - `inner_solver`: solves each linear system. Unset, `ProjectedCGCholesky()`.
    - `precond_fn`: a positive definite approximation of v -> H^-1 v.
    - `initial_active_set`: a guess at the active inequalities, as a boolean mask.
    - `hessian_diagonal`: about the size of H's diagonal. Give it if the variables
        differ much in scale; unset, one product with H sets a common scale.
    """
    g = jnp.asarray(g)
    if not jnp.issubdtype(g.dtype, jnp.floating):
        g = g.astype(float)
    g = _array("g", g, (g.size,), g.dtype)
    A_eq, b_eq = _constraints("eq", A_eq, b_eq, g)
    A_ineq, b_ineq = _constraints("ineq", A_ineq, b_ineq, g)
    m_eq = b_eq.size
    if max_iter is None:
        max_iter = _BASE_ITERATIONS + _ITERATIONS_PER_INEQUALITY * b_ineq.size
    settings = _settings(
        max_iter, tol, expand_factor, mult_drop_floor, ping_pong_threshold
    )
    inner = ProjectedCGCholesky() if inner_solver is None else inner_solver
    if not isinstance(inner, AbstractInnerSolver):
        raise TypeError(f"`inner_solver` must be an inner solver, not {inner!r}.")

    qp = OperatorQP(
        _hessian(hvp_fn, hessian_diagonal, g),
        g,
        Jacobian(jnp.concatenate([A_eq, A_ineq])),
        jnp.concatenate([b_eq, b_ineq]),
        jnp.arange(m_eq + b_ineq.size) >= m_eq,
    )
    active = ~qp.is_inequality
    if initial_active_set is not None:
        guess = _array("initial_active_set", initial_active_set, b_ineq.shape, bool)
        active = active.at[m_eq:].set(guess)
    final = dual_active_set(qp, active, lambda s: inner.solve(s, precond_fn), settings)
    return QPResult(
        d=final.point.d,
        multipliers_eq=final.point.multipliers[:m_eq],
        multipliers_ineq=final.point.multipliers[m_eq:],
        active_set=final.active[m_eq:],
        converged=final.converged,
        iterations=final.iterations,
        ping_ponged=final.ping_pongs >= settings.ping_pong_threshold,
        reached_max_iter=~final.converged & (final.iterations >= max_iter),
    )
