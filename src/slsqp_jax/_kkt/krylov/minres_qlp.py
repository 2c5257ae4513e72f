"""MINRES-QLP (Choi, Paige and Saunders, 2011) for any symmetric system.

Lanczos gives K V = V+ T with T tridiagonal, and the iterate V u minimises
|T u - beta e1|. Rotations from the left make T upper triangular, as in MINRES. More
from the right make it lower triangular: Q T P = L. The last diagonal entry of L tracks
the smallest singular value, and the last column of W = V P its singular vector, so
leaving that column out gives the shortest solution of a singular system.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import (
    Count,
    Flag,
    Scalar,
    dot,
    epsilon,
    norm,
    positive_or,
    select,
)
from .scaled import Operator

# The last pivot of L estimates the least singular value, with an error of a few
# roundings of the matrix's norm. Within this many machine epsilons it counts as zero.
_SINGULAR_PIVOT = 8
# The sign of the curvature is trusted only if that pivot, relative to the norm, exceeds
# epsilon to this power, so that rounding cannot make a semidefinite matrix indefinite.
_SIGN_EXPONENT = 0.5


class MinresResult(NamedTuple):
    """`singular` marks a least-squares solution: the system had no exact one."""

    x: Array
    converged: Flag
    singular: Flag
    iterations: Count


class _QR(NamedTuple):
    """The last left reflection, what it leaves in the next column, and the residual."""

    cos: Scalar
    sin: Scalar
    next_delta: Scalar
    next_epsilon: Scalar
    residual: Scalar


class _LQ(NamedTuple):
    """The last two columns of L and W, which later rotations will still change."""

    corner: Float[Array, "2 2"]
    basis: tuple[Array, Array]
    rhs: Float[Array, " 2"]
    settled: Array  # the part of x along all earlier columns


class _Solution(NamedTuple):
    qr: _QR
    lq: _LQ
    x: Array
    shortest: Array  # the best iterate so far that leaves out the last column of W
    shortest_error: Scalar
    matrix_norm: Scalar
    singular: Flag


class _Lanczos(NamedTuple):
    v: Array
    dual: Array  # the vector that the preconditioner maps to v
    remainder: Array  # beta times the next dual vector
    alpha: Scalar


def _rotation(a: Scalar, b: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """(cos, sin, r) with cos a + sin b = r >= 0 and sin a = cos b, without overflow."""
    r = jnp.hypot(a, b)
    return jnp.where(r > 0, a / r, 1), jnp.where(r > 0, b / r, 0), r


def _rotate(cos: Scalar, sin: Scalar, a: Array, b: Array) -> tuple[Array, Array]:
    return cos * a + sin * b, cos * b - sin * a


def _extend_qr(qr: _QR, alpha: Scalar, beta: Scalar) -> tuple[_QR, Array, Scalar]:
    """Take in a column of T. Also returns R's new column and its right-hand side."""
    delta = qr.cos * qr.next_delta + qr.sin * alpha
    cos, sin, gamma = _rotation(qr.sin * qr.next_delta - qr.cos * alpha, beta)
    following = _QR(cos, sin, -qr.cos * beta, qr.sin * beta, sin * qr.residual)
    return following, jnp.stack([qr.next_epsilon, delta, gamma]), cos * qr.residual


def _extend_lq(lq: _LQ, column: Array, tau: Scalar, v: Array) -> tuple[_LQ, Scalar]:
    """Take in a column of R. Also returns the norm of L's new row."""
    (first, second), (w_first, w_second) = (
        jnp.pad(lq.corner, ((0, 1), (0, 0))).T,
        lq.basis,
    )
    cos, sin, _ = _rotation(first[0], column[0])
    first, column = _rotate(cos, sin, first, column)
    w_first, v = _rotate(cos, sin, w_first, v)
    cos, sin, _ = _rotation(second[1], column[1])
    second, column = _rotate(cos, sin, second, column)
    w_second, v = _rotate(cos, sin, w_second, v)
    # The oldest column is now final, and so is its step of the forward substitution.
    weight = lq.rhs[0] / first[0]
    rhs = jnp.stack([lq.rhs[1], tau]) - weight * first[1:]
    corner = jnp.stack([second[1:], column[1:]], axis=1)
    row_norm = norm(jnp.stack([first[2], second[2], column[2]]))
    return _LQ(corner, (w_second, v), rhs, lq.settled + weight * w_first), row_norm


def _extend(
    last: _Solution, lanczos: _Lanczos, beta: Scalar, rhs_norm: Scalar
) -> _Solution:
    qr, column, tau = _extend_qr(last.qr, lanczos.alpha, beta)
    lq, row_norm = _extend_lq(last.lq, column, tau, lanczos.v)
    weight = lq.rhs[0] / lq.corner[0, 0]
    truncated = lq.settled + weight * lq.basis[0]
    defect, pivot = lq.rhs[1] - weight * lq.corner[1, 0], lq.corner[1, 1]
    # A singular matrix shows itself only when the pivot reaches rounding level, and by
    # then rounding has spoilt the iterates. So keep the best truncated one on the way.
    error = jnp.abs(defect) * row_norm + jnp.abs(pivot) * rhs_norm
    best = select(
        error < last.shortest_error,
        (truncated, error),
        (last.shortest, last.shortest_error),
    )
    matrix_norm = jnp.maximum(last.matrix_norm, norm(column))
    singular = jnp.abs(pivot) <= _SINGULAR_PIVOT * epsilon(pivot) * matrix_norm
    x = jnp.where(singular, best[0], truncated + defect / pivot * lq.basis[1])
    return _Solution(qr, lq, x, *best, matrix_norm, singular)


def _origin(rhs: Array) -> _Solution:
    """The factorisation before any column: L starts from an inert identity."""
    x, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    qr = _QR(zero - 1, zero, zero, zero, zero)
    lq = _LQ(jnp.eye(2, dtype=rhs.dtype), (x, x), jnp.zeros(2, rhs.dtype), x)
    return _Solution(qr, lq, x, x, zero + jnp.inf, zero, jnp.array(False))


def _is_indefinite(last: _Solution, following: _Solution) -> Flag:
    """Whether T has gained a negative eigenvalue: while it has none, the cosines of
    the left reflections alternate in sign. A pivot at rounding level has no sign."""
    pivot = jnp.abs(following.lq.corner[1, 1])
    clear = pivot > epsilon(pivot) ** _SIGN_EXPONENT * following.matrix_norm
    return (last.qr.cos * following.qr.cos > 0) & clear


def minres_qlp(
    mv: Operator,
    rhs: Float[Array, " k"],
    precondition: Operator,
    tol: float,
    max_iter: int,
    definite: Flag | bool = False,
) -> MinresResult:
    """The shortest x that minimises |K x - rhs|, with K given by `mv`.

    `precondition` applies a positive definite M; residuals are measured in the norm of
    M, and lengths in that of its inverse. If `definite`, negative curvature ends the
    iteration at the last iterate before it, as does a product that is not finite.
    """
    tol = max(tol, epsilon(rhs))

    def converged(solution: _Solution, rhs_norm: Scalar) -> Flag:
        return ~solution.singular & (solution.qr.residual <= tol * rhs_norm)

    def unfinished(state: tuple[_Solution, _Lanczos, Scalar, Count, Flag]) -> Flag:
        solution, _, rhs_norm, iterations, breakdown = state
        done = converged(solution, rhs_norm) | solution.singular | breakdown
        return (iterations == 0) | (~done & (iterations <= max_iter))

    # An iteration completes one column of T and begins the next, so that `mv` and
    # `precondition` are each compiled once. The first has only |rhs| to complete.
    def iterate(state: tuple[_Solution, _Lanczos, Scalar, Count, Flag]) -> tuple:
        last, lanczos, rhs_norm, iterations, _ = state
        first = iterations == 0
        preconditioned = precondition(lanczos.remainder)
        beta = jnp.sqrt(jnp.abs(dot(lanczos.remainder, preconditioned)))
        solution = _extend(last, lanczos, beta, rhs_norm)
        broken = ~jnp.isfinite(beta + norm(solution.x))
        breakdown = ~first & (broken | (definite & _is_indefinite(last, solution)))
        solution = select(first | breakdown, last, solution)
        residual = jnp.where(first, beta, solution.qr.residual)
        solution = solution._replace(qr=solution.qr._replace(residual=residual))

        v, dual = (
            u / positive_or(beta, 1.0) for u in (preconditioned, lanczos.remainder)
        )
        remainder = mv(v) - beta * lanczos.dual
        alpha = dot(v, remainder)
        lanczos = _Lanczos(v, dual, remainder - alpha * dual, alpha)
        rhs_norm = jnp.where(first, beta, rhs_norm)
        return solution, lanczos, rhs_norm, iterations + 1, breakdown

    origin, zero = _origin(rhs), jnp.zeros((), rhs.dtype)
    lanczos = _Lanczos(origin.x, origin.x, rhs, zero)
    start = (origin, lanczos, zero, jnp.int32(0), jnp.array(False))
    final, _, rhs_norm, iterations, _ = jax.lax.while_loop(unfinished, iterate, start)
    solved = converged(final, rhs_norm) & jnp.isfinite(rhs_norm)
    return MinresResult(final.x, solved, final.singular, iterations - 1)
