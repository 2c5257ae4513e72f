"""CRAIG: the shortest solution of a consistent system, from products alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import Count, Flag, Scalar, norm, positive_or
from .scaled import Operator


class _State(NamedTuple):
    x: Array
    y: Array
    u: Array  # beta times the next left vector of the bidiagonalisation
    v: Array  # the last right vector
    w: Array  # the vector that C' maps to v
    zeta: Scalar  # the coefficient of v in x
    beta: Scalar
    iterations: Count


def craig(
    mv: Operator,
    rmv: Operator,
    rhs: Float[Array, " m"],
    tolerance: Scalar | float,
    max_iter: int,
) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Find x = C' y with |C x - rhs| <= `tolerance`, given C by `mv` and C' by `rmv`.

    Golub-Kahan bidiagonalisation gives C V = U L, and x = V L^-1 U' rhs grows by one
    orthogonal term at a time, so its error falls at every step. y is what CG would find
    for C C' y = rhs.
    """

    def unfinished(state: _State) -> Flag:
        residual = jnp.abs(state.zeta * state.beta)
        return (residual > tolerance) & (state.iterations < max_iter)

    def iterate(state: _State) -> _State:
        u = state.u / state.beta
        v = rmv(u) - state.beta * state.v
        alpha = norm(v)
        # alpha = 0 means that rhs is outside the range; zeta = 0 then ends the loop.
        inverse = positive_or(1 / alpha, 0.0)
        v, w = inverse * v, inverse * (u - state.beta * state.w)
        zeta = -state.zeta * state.beta * inverse
        u = mv(v) - alpha * u
        x, y = state.x + zeta * v, state.y + zeta * w
        return _State(x, y, u, v, w, zeta, norm(u), state.iterations + 1)

    x, y = jnp.zeros(jax.eval_shape(rmv, rhs).shape, rhs.dtype), jnp.zeros_like(rhs)
    start = _State(x, y, rhs, x, y, -jnp.ones((), rhs.dtype), norm(rhs), jnp.int32(0))
    final = jax.lax.while_loop(unfinished, iterate, start)
    return final.x, final.y
