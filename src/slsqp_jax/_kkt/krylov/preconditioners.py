"""Approximate inverses of the Hessian, for the Krylov solvers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._common.arrays import positive_or
from ..._linalg.matrices import AbstractSymmetric, Explicit, Jacobian
from ..direct import reduce_system
from ..system import Preconditioner, WorkingSetSystem


def inverse_of(model: Explicit, free: Bool[Array, " n"]) -> Preconditioner:
    """The exact inverse of the quasi-Newton `model` on the free variables."""
    like = model.scale()
    none = jnp.zeros(0, like.dtype)
    no_rows = Jacobian(jnp.zeros((0, like.size), like.dtype))
    solve = reduce_system(
        WorkingSetSystem(model, no_rows, like, none, none, free, jnp.zeros(0, bool))
    )
    return lambda v: solve(-v, none)[0]


def estimate_diagonal(hessian: AbstractSymmetric, probes: int) -> Float[Array, " n"]:
    """The mean of (H v) / v over vectors of random signs, made positive (Bekas,
    Kokiopoulou and Saad, 2007). The seed is fixed, so solves repeat exactly."""
    scale = hessian.scale()

    def add_probe(total: Array, key: Array) -> tuple[Array, None]:
        signs = jax.random.bits(key, scale.shape, jnp.uint8) >= 128
        # Equal curvature in each entry keeps one variable's noise out of the others.
        v = (2 * signs.astype(scale.dtype) - 1) * jax.lax.rsqrt(scale)
        return total + hessian.mv(v) / v, None

    keys = jax.random.split(jax.random.key(0), probes)
    total, _ = jax.lax.scan(add_probe, jnp.zeros_like(scale), keys)
    return positive_or(jnp.maximum(jnp.abs(total) / probes, 1e-3 * scale), scale)
