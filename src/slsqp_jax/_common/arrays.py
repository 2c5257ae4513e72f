"""Small array and control-flow helpers shared by every layer."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

T = TypeVar("T")

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]

# Beyond this length a vector's cost is in its entries, and not in the calls on it.
LONG = 4096
# Up to this length an array is best kept as a constant, and summed in one plain run.
SHORT = 256
# Up to this length a sum is written out term by term. In a batch, XLA would hand it to
# a library whose cost for each member is many times that of the arithmetic.
FEW = 8


def on_one_cpu() -> bool:
    """Whether it pays to gather the entries that need work, or to write out a kernel.
    An accelerator takes all the entries at once anyway, and on a sharded array either
    would move entries between devices."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` at full precision; accelerators round float32 products by default."""
    if _is_tiny(a) and _is_tiny(b):
        return _tiny_product(a, b)
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _is_tiny(a: Array) -> bool:
    return 0 < a.ndim <= 2 and all(0 < length <= FEW for length in a.shape)


@jax.jit
def _tiny_product(a: Array, b: Array) -> Array:
    a, b = (a[..., None], b) if b.ndim == 2 else (a, b)
    axis = a.ndim - b.ndim
    return written_out(jax.lax.add, a * b.reshape((1,) * axis + b.shape), axis)


def written_out(combine: Callable, a: Array, axis: int = 0) -> Array:
    """A reduction term by term, which XLA fuses with what it reads."""
    return functools.reduce(combine, jnp.unstack(a, axis=axis))


def total(a: Float[Array, "*rows k"]) -> Float[Array, " *rows"]:
    """The sums along the last axis."""
    return written_out(jax.lax.add, a, -1) if _is_tiny(a) else jnp.sum(a, axis=-1)


def dot(a: Float[Array, " k"], b: Float[Array, " k"]) -> Scalar:
    return total(jnp.ravel(a * b))


def norm(v: Float[Array, " k"]) -> Scalar:
    return jnp.sqrt(dot(v, v))


def max_abs(a: Float[Array, "..."]) -> Scalar:
    """The max norm, which is zero for an empty array."""
    if _is_tiny(a) and a.ndim == 1:
        return written_out(jax.lax.max, jnp.abs(a))
    return jnp.max(jnp.abs(a), initial=0.0)


def count(flags: Bool[Array, "..."]) -> Count:
    return jnp.sum(flags, dtype=jnp.int32) if flags.ndim else flags.astype(jnp.int32)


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


@functools.cache
def _reducer(steps: tuple[Callable, ...]) -> Callable:
    """One object for each kind, so that JAX finds it in its caches."""
    return lambda a, b: [f(x, y) for f, x, y in zip(steps, a, b, strict=True)]


def reduce_together(
    *,
    sums: Sequence[Array] = (),
    maxima: Sequence[Array] = (),
    alls: Sequence[Array] = (),
) -> list[Array]:
    """Those reductions of vectors, in that order. No maximum is below zero, and the
    results must not be differentiated.

    XLA compiles a kernel for each reduction, unless they are asked for together. Long
    vectors are left to its own, which sum pairwise and so lose fewer digits.
    """
    jobs = [
        *((v, functools.partial(jnp.sum, dtype=v.dtype), jax.lax.add, 0) for v in sums),
        *((v, functools.partial(jnp.max, initial=0), jax.lax.max, 0) for v in maxima),
        *((v, jnp.all, jax.lax.bitwise_and, 1) for v in alls),
    ]
    found = {}
    for size in {job[0].size for job in jobs}:
        group = {i: job for i, job in enumerate(jobs) if job[0].size == size}
        vectors, alone, steps, starts = zip(*group.values(), strict=True)
        starts = [np.array(s, v.dtype) for s, v in zip(starts, vectors, strict=True)]
        if size == 0:
            values = map(jnp.asarray, starts)
        elif size <= FEW and len(vectors) == 1:
            terms = jax.lax.stop_gradient(vectors[0])
            values = [steps[0](starts[0], written_out(steps[0], terms))]
        elif size <= SHORT:
            values = jax.lax.reduce(
                jax.lax.stop_gradient(list(vectors)), starts, _reducer(steps), (0,)
            )
        else:
            values = (f(v) for f, v in zip(alone, vectors, strict=True))
        found.update(zip(group, values, strict=True))
    return [found[i] for i in range(len(jobs))]


def diagonal_mask(n: int) -> Bool[Array, "n n"]:
    return jnp.asarray(np.eye(n, dtype=bool)) if n <= SHORT else jnp.eye(n, dtype=bool)


def diagonal_matrix(v: Float[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.where(diagonal_mask(v.size), v[None, :], 0)


def probe_vector(like: Float[Array, " n"]) -> Float[Array, " n"]:
    """A fixed vector with no symmetry, of entries between 1/2 and 1 in magnitude."""
    xp = np if like.size <= SHORT else jnp
    # Multiples of the golden ratio keep the magnitudes of neighbours well apart.
    golden = (xp.arange(like.size, dtype=np.uint32) + 1) * np.uint32(0x9E3779B9)
    hashed = (golden ^ (golden >> 15)) * np.uint32(0x85EBCA6B)
    magnitude = (1 + (golden >> 16).astype(like.dtype) / 2**16) / 2
    return jnp.asarray(xp.where(hashed >> 31 == 1, magnitude, -magnitude))


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""

    def choose(a: Array, b: Array) -> Array:
        arrays = isinstance(a, jax.Array) and isinstance(b, jax.Array)
        if not arrays or (a.shape, a.dtype) != (b.shape, b.dtype):
            return jnp.where(condition, a, b)
        # With nothing to broadcast or promote, one operation does the work of three.
        return a if a is b else jax.lax.select(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def zeros_as(compute: Callable[[], T]) -> T:
    """Zeros in the structure and shapes of `compute()`, which is not run."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(compute))
