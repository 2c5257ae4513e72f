"""A pytree as one vector, which is all that a compiled step takes or returns.

Passing a pytree costs microseconds for each leaf, which would be most of a small step.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree


def pack(tree: PyTree) -> Float[Array, " size"]:
    """Flags and counts are held exactly by float64."""
    leaves = jax.tree.leaves(tree)
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])


class Packing:
    """The layout of a pytree like `example` in the vector that `pack` makes of it."""

    def __init__(self, example: PyTree):
        leaves, self._structure = jax.tree.flatten(example)
        ends = [0, *itertools.accumulate(math.prod(np.shape(a)) for a in leaves)]
        self.size = ends[-1]
        self._leaves = [
            (slice(*span), np.shape(leaf), leaf.dtype)
            for span, leaf in zip(itertools.pairwise(ends), leaves, strict=True)
        ]

    def unpack(self, vector: Any) -> PyTree:
        """From the start of `vector`, which is a NumPy or a JAX array."""
        return self._structure.unflatten(
            [
                vector[at].reshape(shape).astype(dtype)
                for at, shape, dtype in self._leaves
            ]
        )
