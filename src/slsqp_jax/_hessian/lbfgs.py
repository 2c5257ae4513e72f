"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._common.arrays import (
    Count,
    Flag,
    Scalar,
    dot,
    epsilon,
    matmul,
    positive_or,
)
from .._common.checks import check_count
from .._common.control import only_if
from .._linalg.gram import gram
from .._linalg.matrices import LowRankSymmetric
from .base import AbstractBFGS, Secant, lbfgs_should_skip

# The first diagonal is kept only if it fits the first pair this many times better than
# a level one, and is levelled by at most the second factor.
_BETTER_FIT, _MOST_LEVELLING = 10, 1e4
# y / s becomes the diagonal if its squared misfit is below this share of the update's.
_SEPARABLE = 0.01


class LBFGSState(eqx.Module):
    """A ring of pairs, each scaled so that s'y = 1, over a diagonal.

    - `pairs`: the steps, then the gradient changes.
    - `products`: s_i'y_j, which is kept for pairs i newer than j.
    - `newest`, `count`: the slot last written, and how many are in use. Dropping pairs
        lowers `count` and touches no long array.
    """

    pairs: Float[Array, "2 k n"]
    products: Float[Array, "k k"]
    diagonal: Float[Array, " n"]
    newest: Count
    count: Count


def _ages(state: LBFGSState) -> Int[Array, " k"]:
    k = len(state.products)
    return (state.newest - jnp.arange(k, dtype=jnp.int32)) % k


def _misfit(
    diagonal: Float[Array, " n"], s: Float[Array, " n"], y: Float[Array, " n"]
) -> Scalar:
    """How badly `diagonal` explains a pair, in a norm that ignores the units."""
    return jnp.sum((diagonal * s - y) ** 2 / diagonal)


def _first_diagonal(
    guess: Float[Array, " n"], s: Float[Array, " n"], y: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The `guess`, levelled if the first pair does not bear it out.

    It comes from the sizes of x and of its bounds, which may differ by accident. The
    updates would take hundreds of steps to undo that.
    """
    curvature = dot(s, guess * s)
    level = jnp.clip(
        curvature / dot(s, s), guess / _MOST_LEVELLING, guess * _MOST_LEVELLING
    )
    # s'Ds y'D^-1y is least, and one, when D s is a multiple of y.
    borne_out = _BETTER_FIT * curvature * dot(y, y / guess) < dot(s, level * s) * dot(
        y, y / level
    )
    return jnp.where(borne_out, guess, level)


def _next_diagonal(
    state: LBFGSState, s: Float[Array, " n"], y: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The diagonal after a pair with s'y = 1."""
    old = only_if(
        state.count == 0, lambda: _first_diagonal(state.diagonal, s, y), state.diagonal
    )
    # The diagonal of the BFGS update, sized first (Gilbert and Lemarechal, 1989).
    sized = old * dot(y, y / old)
    share = sized * s**2 / dot(s, sized * s)
    updated = sized * jnp.maximum(1 - share, epsilon(s)) + y**2
    # y / s is the exact diagonal of a separable quadratic, and noise if the variables
    # are coupled. Only in the first case does it also explain the pair before.
    ratio = positive_or(y / s, updated)
    last = state.pairs[:, state.newest]
    separable = _misfit(ratio, *last) < _SEPARABLE * _misfit(updated, *last)
    return jnp.where((state.count > 0) & separable, ratio, updated)


class LBFGS(AbstractBFGS[LBFGSState]):
    """Damped BFGS on the last `memory` pairs, in O(memory n) space.

    **Arguments:**

    - `memory`: the curvature pairs to keep.
    - `damping_threshold`, `diag_floor`, `diag_ceil`: as in `LBFGSConfig`; by keyword.
    """

    memory: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        check_count("memory", self.memory)

    def init(self, diagonal: Float[Array, " n"]) -> LBFGSState:
        k, zero = self.memory, jnp.zeros((), jnp.int32)
        pairs = jnp.zeros((2, k, diagonal.size), diagonal.dtype)
        products = jnp.zeros((k, k), diagonal.dtype)
        return LBFGSState(pairs, products, self._clip(diagonal), zero, zero)

    def matrix(self, state: LBFGSState) -> LowRankSymmetric:
        k, ages = self.memory, _ages(state)
        used = ages < state.count
        factors = jnp.stack([state.diagonal, jnp.ones_like(state.diagonal)])
        vectors = jnp.where(used[None, :, None], state.pairs * factors[:, None, :], 0)
        vectors = vectors.reshape(2 * k, -1)
        newer = (ages[:, None] < ages[None, :]) & used[None, :]
        lower = jnp.where(newer, state.products, 0)
        eye = jnp.eye(k, dtype=lower.dtype)
        sds = gram(state.diagonal, state.pairs[0])
        sds = jnp.where(used[:, None] & used[None, :], sds, eye)
        middle = jnp.block([[sds, lower], [lower.T, -eye]])
        return LowRankSymmetric(state.diagonal, vectors, middle, jnp.linalg.inv(middle))

    def update(self, state: LBFGSState, secant: Secant) -> tuple[LBFGSState, Flag]:
        # The gradient changes in variables held at their bounds too, which would put
        # their curvature into the model of the others.
        secant = jax.tree.map(lambda v: jnp.where(secant.s != 0, v, 0), secant)
        # Damping keeps s'y above a share of s'Bs. Before the first pair B is a guess
        # that may be decades too large, so a positive s'y is then taken as it is.
        undamped = (state.count == 0) & ~lbfgs_should_skip(secant.s, secant.y)
        y = jnp.where(undamped, secant.y, secant.damped(self.damping_threshold))
        pair = jnp.stack([secant.s, y]) * jax.lax.rsqrt(dot(secant.s, y))
        diagonal = self._clip(_next_diagonal(state, pair[0], pair[1]))
        skipped = lbfgs_should_skip(secant.s, y) | ~jnp.isfinite(jnp.sum(diagonal))

        # A skipped pair rewrites the slot with itself, so the update stays in place.
        slot = (state.newest + 1) % self.memory
        pair = jnp.where(skipped, state.pairs[:, slot], pair)
        pairs = jax.lax.dynamic_update_index_in_dim(state.pairs, pair, slot, axis=1)
        products = state.products.at[slot].set(matmul(pairs[1], pair[0]))
        return LBFGSState(
            pairs,
            jnp.where(skipped, state.products, products),
            jnp.where(skipped, state.diagonal, diagonal),
            jnp.where(skipped, state.newest, slot),
            jnp.where(skipped, state.count, jnp.minimum(state.count + 1, self.memory)),
        ), skipped

    def soften(self, state: LBFGSState, when: Flag) -> LBFGSState:
        count = jnp.where(when, jnp.minimum(state.count, 1), state.count)
        return eqx.tree_at(lambda state: state.count, state, count)

    def restart(
        self, state: LBFGSState, when: Flag, diagonal: Float[Array, " n"]
    ) -> LBFGSState:
        diagonal = jnp.where(when, self._clip(diagonal), state.diagonal)
        count = jnp.where(when, 0, state.count)
        return LBFGSState(state.pairs, state.products, diagonal, state.newest, count)
