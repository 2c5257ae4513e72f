"""Non-negative least squares (Lawson and Hanson, 1974, chapter 23)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, epsilon, matmul, norm, positive_or
from .._common.control import only_if
from .updatable_qr import ColumnQR

# The iteration limit of Lawson and Hanson's own code, for each variable.
ITERATIONS_PER_VARIABLE = 3
# A residual within this many machine epsilons of |b| is an exact fit, and a column
# whose cosine with the residual is as small is orthogonal to it. The rest is rounding,
# on which the iteration could cycle.
_DUAL_ROUNDING = 4


class Fit(NamedTuple):
    """An iterate. The columns of `qr` are the passive set: the variables free to be
    positive. `dual` is A'(b - A x) on the candidates to join it, and zero elsewhere."""

    x: Array
    qr: ColumnQR
    dual: Array
    iterations: Count

    @property
    def converged(self) -> Flag:
        return ~jnp.any(self.dual > 0)


def _descend(
    qr: ColumnQR, x: Float[Array, " n"], b: Float[Array, " m"]
) -> tuple[Float[Array, " n"], ColumnQR]:
    """The inner loop: move from x towards the least-squares fit on the passive set, and
    drop from that set each variable that reaches zero."""

    def blocking(qr: ColumnQR, z: Array) -> Array:
        return qr.chosen & (z <= 0)

    def drop_first(carry: tuple[ColumnQR, Array, Array]) -> tuple:
        qr, x, z = carry
        ratios = jnp.where(blocking(qr, z), x / positive_or(x - z, 1.0), jnp.inf)
        first = jnp.argmin(ratios).astype(jnp.int32)
        x = jnp.maximum(x + ratios[first] * (z - x), 0).at[first].set(0)
        qr = qr.without_column(first)
        return qr, x, qr.coefficients(b)

    qr, _, z = jax.lax.while_loop(
        lambda carry: jnp.any(blocking(carry[0], carry[2])),
        drop_first,
        (qr, x, qr.coefficients(b)),
    )
    return z, qr


def lawson_hanson(a: Float[Array, "m n"], b: Float[Array, " m"], max_iter: int) -> Fit:
    """Minimise |a x - b| over x >= 0, freeing one variable at a time."""
    lengths, noise = jnp.sqrt(jnp.sum(a**2, axis=0)), _DUAL_ROUNDING * epsilon(b)

    def dual_vector(qr: ColumnQR) -> Float[Array, " n"]:
        residual = qr.remainder(b)
        dual, residual_norm = matmul(residual, a), norm(residual)
        significant = (dual > noise * lengths * residual_norm) & (
            residual_norm > noise * norm(b)
        )
        return jnp.where(significant & ~qr.chosen, dual, 0)

    def iterate(fit: Fit) -> Fit:
        best = jnp.argmax(fit.dual).astype(jnp.int32)
        column = a[:, best]

        def add_column() -> Fit:
            x, qr = _descend(fit.qr.with_column(best, column), fit.x, b)
            return Fit(x, qr, dual_vector(qr), fit.iterations + 1)

        tried = only_if(fit.qr.is_independent(column, lengths), add_column, fit)
        # A column that was dependent, or was dropped again at once, leaves the dual as
        # it was. Unless its entry is cleared, it would be chosen for ever.
        return tried._replace(dual=tried.dual.at[best].set(0))

    qr = ColumnQR.empty(b.size, lengths.size, b.dtype)
    start = Fit(jnp.zeros_like(lengths), qr, dual_vector(qr), jnp.zeros((), jnp.int32))
    if a.size == 0:
        return start
    return jax.lax.while_loop(
        lambda fit: ~fit.converged & (fit.iterations < max_iter), iterate, start
    )
