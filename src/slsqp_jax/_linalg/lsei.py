"""Constrained least squares, reduced to least distance and then to NNLS (Lawson and
Hanson, 1974, chapters 20 and 23)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import (
    Count,
    Flag,
    Scalar,
    dot,
    epsilon,
    matmul,
    norm,
    positive_or,
)
from .lapack import householder_qr, solve_triangular
from .nnls import lawson_hanson

# The four tolerances below are multiples of machine epsilon.

# LDP's constraints are inconsistent if the dual fit is exact. Its residual counts as
# zero within this of the fit's terms, whose error has built up over the updates of Q.
_EXACT_FIT = 64
# A diagonal entry of R counts as zero within this times sqrt(m) of its column's length:
# the error of Householder QR on m rows, if the roundings have random signs.
_RANK_ROUNDING = 4
# The equalities determine an inequality whose normal has no more than this share in
# their null space, which allows for the rounding in the basis and in the product.
_DEPENDENT_NORMAL = 16
# Such an inequality is loosened by this share of its terms. No step can change it, so
# the allowance must cover that test's error and that of x, or it would seem infeasible.
_IMPLIED_ROUNDING = 64


class Answer(NamedTuple):
    """A solution, its multipliers, and the ways in which finding it can fail."""

    x: Array
    multipliers_eq: Array
    multipliers_ineq: Array
    iterations: Count
    finished: Flag
    feasible: Flag
    regular: Flag


def _row_lengths(matrix: Float[Array, "m n"]) -> Float[Array, " m"]:
    return jnp.sqrt(jnp.sum(matrix**2, axis=1))


def least_distance(
    g: Float[Array, "m n"], h: Float[Array, " m"], max_iter: int
) -> tuple[Answer, Callable[[Float[Array, " m"]], Float[Array, " n"]]]:
    """Minimise |x| with g x >= h. The dual fits (0, ..., 0, 1) by the rows of [g, h]
    with weights that are not negative. An exact fit proves that no x is feasible.
    The function returned gives the change in x for a small change in h."""
    n, eps = g.shape[1], epsilon(h)
    # The fit's residual is 1 / hypot(1, |x|), so a large x would look like an exact
    # fit. Dividing h by the distance to the farthest constraint brings x nearer to one.
    lengths = positive_or(_row_lengths(g), 1.0)
    size = positive_or(jnp.max(h / lengths, initial=0.0), 1.0)
    rows = jnp.column_stack([g, h / size]) / lengths[:, None]
    rows = jnp.where((h == -jnp.inf)[:, None], 0, rows)
    target = jnp.zeros(n + 1, h.dtype).at[n].set(1)
    fit = lawson_hanson(rows.T, target, max_iter)

    residual = fit.qr.remainder(target)
    feasible = norm(residual) > _EXACT_FIT * eps * (1 + dot(fit.x, _row_lengths(rows)))
    scale = jnp.where(feasible, size / dot(residual, residual), 0)
    x, multipliers = -scale * residual[:n], scale * fit.x / lengths

    def response(change: Float[Array, " m"]) -> Float[Array, " n"]:
        w = fit.qr.shortest(change / lengths)
        return w[:n] + w[n] * x / size

    flags = fit.converged, feasible, jnp.array(True)
    return Answer(x, h[:0], multipliers, fit.iterations, *flags), response


def _triangle(matrix: Float[Array, "m k"], mode: str) -> tuple[Array, Array, Flag]:
    """Q, a square R that is safe to solve with, and whether the rank is full."""
    m, k = matrix.shape
    if k == 0 or m < k:
        q = jnp.eye(m, m if mode == "complete" else k, dtype=matrix.dtype)
        return q, jnp.eye(k, dtype=matrix.dtype), jnp.array(k == 0)
    q, r = householder_qr(matrix, mode=mode)
    noise = _RANK_ROUNDING * m**0.5 * epsilon(r) * _row_lengths(matrix.T)
    regular = jnp.all(jnp.abs(jnp.diagonal(r)) > noise)
    return q, jnp.where(regular, r[:k], jnp.eye(k, dtype=r.dtype)), regular


def constrained_least_squares(
    e: Float[Array, "k n"],
    f: Float[Array, " k"],
    c: Float[Array, "m_eq n"],
    d: Float[Array, " m_eq"],
    g: Float[Array, "m n"],
    h: Float[Array, " m"],
    max_iter: int,
) -> Answer:
    """Minimise |e x - f| with c x = d and g x >= h."""
    (m_eq, n), eps = c.shape, epsilon(f)

    # The equalities fix x in the range of c', and leave its null space.
    q, r_c, independent = _triangle(c.T, "complete")
    span = jnp.pad(q[:, :m_eq], ((0, 0), (0, max(m_eq - n, 0))))
    null, x = q[:, m_eq:], matmul(span, solve_triangular(r_c, d, trans=1))

    # In the coordinates x + steps z, the objective is |z| plus a constant.
    q_e, r_e, determined = _triangle(matmul(e, null), "reduced")
    steps = solve_triangular(r_e, null.T, trans=1).T
    x = x + matmul(steps, matmul(f - matmul(e, x), q_e))

    # An inequality that the equalities determine reduces to 0 >= h - g x. If it is
    # active, rounding gives the right side either sign, so it has to be loosened.
    implied = _row_lengths(matmul(g, null)) <= _DEPENDENT_NORMAL * eps * _row_lengths(g)
    terms = jnp.abs(h) + matmul(jnp.abs(g), jnp.abs(x))
    noise = jnp.where(
        implied,
        _IMPLIED_ROUNDING * eps * (terms + _row_lengths(g) * norm(x)),
        eps * terms,
    )
    nearest, response = least_distance(
        jnp.where(implied[:, None], 0, matmul(g, steps)),
        h - matmul(g, x) - noise,
        max_iter,
    )

    x = x + matmul(steps, nearest.x)

    # That sum cancels if the unconstrained minimum is far away, so x is refined once.
    def error(x: Float[Array, " n"]) -> Scalar:
        violation = h - matmul(g, x)
        violation = jnp.where(
            nearest.multipliers_ineq > 0, violation, jnp.maximum(violation, 0)
        )
        lengths = positive_or(_row_lengths(jnp.concatenate([c, g])), 1.0)
        return norm(jnp.concatenate([d - matmul(c, x), violation]) / lengths)

    refined = x + matmul(span, solve_triangular(r_c, d - matmul(c, x), trans=1))
    refined = refined + matmul(steps, response(h - matmul(g, refined)))
    x = jnp.where(error(refined) < error(x), refined, x)

    gradient = matmul(matmul(e, x) - f, e)
    lagrangian_gradient = gradient - matmul(nearest.multipliers_ineq, g)
    return nearest._replace(
        x=x,
        multipliers_eq=solve_triangular(r_c, matmul(lagrangian_gradient, span)),
        regular=independent & determined,
    )
