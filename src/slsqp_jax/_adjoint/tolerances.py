"""Relative tolerances, as powers of the machine epsilon that suit both dtypes."""

from jaxtyping import Array, Float

from .._common.arrays import epsilon

# A linear solve, or a Newton step, must leave at most this share of the error. It is
# 1e-4 in float64 and 2e-2 in float32; a worse one is taken for a singular matrix.
_CONTRACTION = 1 / 4
# A directional derivative has passed through a solve, which may cost half its digits.
_RATE = 1 / 2
# Rounding alone spoils a solve beyond `contraction` at a singular value below this.
_RANK = 1 - _CONTRACTION
# A sum of terms is zero within this share of them: 24 ulp in float32, 1,350 in float64.
_ROUNDING = 4 / 5


def contraction(like: Float[Array, "..."]) -> float:
    return epsilon(like) ** _CONTRACTION


def rate_tolerance(like: Float[Array, "..."]) -> float:
    return epsilon(like) ** _RATE


def rank_tolerance(like: Float[Array, "..."]) -> float:
    return epsilon(like) ** _RANK


def rounding(like: Float[Array, "..."]) -> float:
    return epsilon(like) ** _ROUNDING
