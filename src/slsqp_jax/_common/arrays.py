"""Small array and control-flow helpers shared by every layer."""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

T = TypeVar("T")

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]

# Beyond this length a vector's cost is in its entries, and not in the calls on it.
LONG = 4096


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` at full precision; accelerators round float32 products by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def dot(a: Float[Array, " k"], b: Float[Array, " k"]) -> Scalar:
    return jnp.sum(a * b)


def norm(v: Float[Array, " k"]) -> Scalar:
    return jnp.sqrt(dot(v, v))


def max_abs(a: Float[Array, "..."]) -> Scalar:
    """The max norm, which is zero for an empty array."""
    return jnp.max(jnp.abs(a), initial=0.0)


def count(flags: Bool[Array, "..."]) -> Count:
    return jnp.sum(flags, dtype=jnp.int32)


def epsilon(a: Float[Array, "..."]) -> float:
    return float(jnp.finfo(a.dtype).eps)


def positive_or(
    a: Float[Array, "*shape"], default: Shaped[Array, "..."] | float
) -> Float[Array, "*shape"]:
    """`a` where it can serve as a scale or a divisor, and `default` elsewhere."""
    return jnp.where((a > 0) & (a < jnp.inf), a, default)


def placeholder() -> float:
    """What marks an entry of a healthy solve's output that has no value: NaN, or
    infinity where `jax_debug_nans` would take that for a fault."""
    return jnp.inf if jax.config.jax_debug_nans else jnp.nan  # pyright: ignore


def scatter(like: Float[Array, " n"]) -> Float[Array, " n"]:
    """A fixed vector with no symmetry, of entries between 1/2 and 1 in magnitude."""
    hashed = (jnp.arange(like.size, dtype=jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    hashed = (hashed ^ (hashed >> 15)) * jnp.uint32(0x85EBCA6B)
    u = (hashed >> 16).astype(like.dtype) / 2**16
    return jnp.where(u < 0.5, u - 1, u)


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def only_if(condition: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds, and `otherwise` if not.

    Under `vmap` a plain `cond` always runs both branches. This one is skipped when no
    member of the batch needs it.
    """
    return jax.lax.cond(
        eqxi.unvmap_any(condition),
        lambda: select(condition, compute(), otherwise),
        lambda: otherwise,
    )
