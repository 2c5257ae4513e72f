"""A working set: for each variable and each multiplier, whether it is held at a limit.

The entries are -1 at the lower limit, 1 at the upper, and 0 if free. An inactive
inequality is one whose multiplier is held at its lower limit, which is zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int8

from .._kkt.system import PrimalDual, each


def sides(
    at_lower: Bool[Array, " k"], at_upper: Bool[Array, " k"]
) -> Int8[Array, " k"]:
    return jnp.where(at_lower, jnp.int8(-1), at_upper.astype(jnp.int8))


def working_set_of(
    at_lower: Bool[Array, " n"],
    at_upper: Bool[Array, " n"],
    inactive: Bool[Array, " m"],
) -> PrimalDual:
    return PrimalDual(sides(at_lower, at_upper), -inactive.astype(jnp.int8))


def free_in(working_set: PrimalDual) -> PrimalDual:
    """The free variables, and the active constraints."""
    return each(lambda side: side == 0, working_set)
