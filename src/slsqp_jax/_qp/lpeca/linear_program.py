"""The linear program of LPEC-A, which finds the multipliers that fit a point best."""

import contextlib
import logging
from collections.abc import Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import epsilon, positive_or
from .estimate import Linearisation, Multipliers

# mpax cannot see a relative residual below a few roundings, and would run to its limit
# on iterations if asked for one. Its tolerance is at least this many machine epsilons.
_RESIDUAL_ROUNDING = 4


def require_mpax() -> ModuleType:
    try:
        import mpax
    except ImportError as error:
        raise ImportError(
            "The LPEC-A linear program needs `mpax`, which comes with the `extras` "
            'extra. In a checkout of slsqp-jax, run `pip install ".[extras]"`.'
        ) from error
    return mpax


@contextlib.contextmanager
def _mpax_settings() -> Iterator[None]:
    """mpax relies on implicit promotion, and replaces the root logger's handlers."""
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level
    try:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            yield
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)


def _stationarity_matrix(rows: Float[Array, "m n"]):
    """[A', I, -I] as a sparse matrix, with m + 2 entries for each variable."""
    from jax.experimental.sparse import BCOO

    m, n = rows.shape
    ones = jnp.ones((n, 1), rows.dtype)
    entries = jnp.concatenate([rows.T, ones, -ones], axis=1)
    i, j = jnp.indices(entries.shape, dtype=jnp.int32)
    j = jnp.where(j < m, j, m + (j - m) * n + i)
    indices = jnp.stack([i.ravel(), j.ravel()], axis=1)
    return BCOO((entries.ravel(), indices), shape=(n, m + 2 * n))


def _constraint_multipliers(
    point: Linearisation,
    lambda_bound: float,
    eps_abs: float,
    eps_rel: float,
    max_iter: int,
) -> Float[Array, " m"]:
    mpax, m, m_eq = require_mpax(), point.values.size, point.m_eq
    rows = jax.vmap(point.jacobian.rmv)(jnp.eye(m, dtype=point.values.dtype))
    # With unit rows the matrix is equilibrated, so mpax's ten rounds of Ruiz scaling,
    # which are slow to compile, are not needed.
    sizes = positive_or(jnp.max(jnp.abs(rows), axis=1), 1.0)
    rows = rows / sizes[:, None]
    # A unit of a multiplier lowers sum(u + v) by at most its row's 1-norm, so at any
    # higher cost it is zero. Clipping there changes no solution, and keeps a huge cost
    # from loosening mpax's relative tolerance.
    row_costs = jnp.clip(point.values / sizes, 0, 1 + jnp.sum(jnp.abs(rows), axis=1))
    distances = jnp.concatenate([point.to_lower, point.to_upper])
    cost = jnp.concatenate([row_costs.at[:m_eq].set(0), jnp.clip(distances, 0, 1)])
    lower = jnp.zeros_like(cost).at[:m_eq].set(-jnp.inf)
    upper = jnp.full_like(cost, jnp.inf).at[m_eq:m].set(lambda_bound * sizes[m_eq:])
    # mpax keeps its iterates in the default precision, whatever that of the data.
    rows, gradient, cost, lower, upper = (
        a.astype(float) for a in (rows, point.gradient, cost, lower, upper)
    )
    with _mpax_settings():
        matrix = _stationarity_matrix(rows)
        no_inequalities = (jnp.zeros((0, cost.size)), jnp.zeros(0))
        program = mpax.create_lp(cost, matrix, gradient, *no_inequalities, lower, upper)
        solver = mpax.r2HPDHG(
            eps_abs=eps_abs,
            eps_rel=max(eps_rel, _RESIDUAL_ROUNDING * epsilon(cost)),
            iteration_limit=max_iter,
            l_inf_ruiz_iterations=0,
            # The program is always feasible, and bounded below by zero.
            infeasibility_detection=False,
        )
        solution = solver.optimize(program).primal_solution
    multipliers = solution[:m].astype(sizes.dtype) / sizes
    return multipliers.at[m_eq:].set(jnp.clip(multipliers[m_eq:], 0, lambda_bound))


def best_multipliers(
    point: Linearisation,
    lambda_bound: float,
    eps_abs: float,
    eps_rel: float,
    max_iter: int,
) -> Multipliers:
    """Minimise max(c, 0) . lam + sum(u + v) with g - A' lam = u - v and u, v >= 0.

    A bound needs no column of its own. Its multiplier would do the work of u or v at a
    cost equal to the distance to the bound, so it takes over where that is below one.
    """
    require_mpax()
    lam = point.values
    if lam.size > 0:
        lam = _constraint_multipliers(point, lambda_bound, eps_abs, eps_rel, max_iter)
    residual = point.gradient - point.jacobian.rmv(lam)
    return Multipliers(
        lam,
        jnp.where(point.to_lower < 1, jnp.maximum(residual, 0), 0),
        jnp.where(point.to_upper < 1, jnp.maximum(-residual, 0), 0),
    )
