"""Non-negative least squares (Lawson and Hanson, 1974, chapter 23)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, epsilon, matmul, norm, positive_or
from .._common.control import only_if
from .updatable_qr import ColumnQR


class Fit(NamedTuple):
    """An iterate. The columns of `qr` are the variables let off zero, and `gain` is
    how fast each of the others would lower the residual, where that is worth trying."""

    x: Array
    qr: ColumnQR
    gain: Array
    iterations: Count

    @property
    def converged(self) -> Flag:
        return ~jnp.any(self.gain > 0)


def _descend(
    qr: ColumnQR, x: Float[Array, " n"], b: Float[Array, " m"]
) -> tuple[Float[Array, " n"], ColumnQR]:
    """Move from x towards the free fit of b, and hold each variable that hits zero."""

    def blocking(qr: ColumnQR, z: Array) -> Array:
        return qr.chosen & (z <= 0)

    def hold_first(carry: tuple[ColumnQR, Array, Array]) -> tuple:
        qr, x, z = carry
        shares = jnp.where(blocking(qr, z), x / positive_or(x - z, 1.0), jnp.inf)
        first = jnp.argmin(shares).astype(jnp.int32)
        x = jnp.maximum(x + shares[first] * (z - x), 0).at[first].set(0)
        qr = qr.without_column(first)
        return qr, x, qr.coefficients(b)

    qr, _, z = jax.lax.while_loop(
        lambda carry: jnp.any(blocking(carry[0], carry[2])),
        hold_first,
        (qr, x, qr.coefficients(b)),
    )
    return z, qr


def lawson_hanson(a: Float[Array, "m n"], b: Float[Array, " m"], max_iter: int) -> Fit:
    """Minimise |a x - b| over x >= 0, letting in one variable at a time."""
    lengths, eps = jnp.sqrt(jnp.sum(a**2, axis=0)), epsilon(b)

    def gains(qr: ColumnQR) -> Float[Array, " n"]:
        residual = qr.remainder(b)
        gain, left = matmul(residual, a), norm(residual)
        real = (gain > 4 * eps * lengths * left) & (left > 4 * eps * norm(b))
        return jnp.where(real & ~qr.chosen, gain, 0)

    def iterate(fit: Fit) -> Fit:
        best = jnp.argmax(fit.gain).astype(jnp.int32)
        column = a[:, best]

        def let_in() -> Fit:
            x, qr = _descend(fit.qr.with_column(best, column), fit.x, b)
            return Fit(x, qr, gains(qr), fit.iterations + 1)

        tried = only_if(fit.qr.is_independent(column, lengths), let_in, fit)
        # A column that was dependent, or was at once held again, must not come back.
        return tried._replace(gain=tried.gain.at[best].set(0))

    qr = ColumnQR.empty(b.size, lengths.size, b.dtype)
    start = Fit(jnp.zeros_like(lengths), qr, gains(qr), jnp.zeros((), jnp.int32))
    if a.size == 0:
        return start
    return jax.lax.while_loop(
        lambda fit: ~fit.converged & (fit.iterations < max_iter), iterate, start
    )
