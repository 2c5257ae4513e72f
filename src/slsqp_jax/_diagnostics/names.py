"""Naming the entries of a pytree as the caller would write them."""

import jax
import numpy as np
from jaxtyping import PyTree


def flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])


def name_entry(root: str, tree: PyTree, index: int) -> str:
    """Entry `index` of the flattened `tree`, such as `ineq['stress'][2, 0]`."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if index < np.size(leaf):
            place = ", ".join(map(str, np.unravel_index(index, np.shape(leaf))))
            return root + jax.tree_util.keystr(path) + (f"[{place}]" if place else "")
        index -= np.size(leaf)
    raise IndexError(f"`{root}` has too few entries.")
