"""Bounds on the variables: the forms a caller may write, checked and flattened."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PyTree

from .._common.arrays import LONG
from .pytrees import Layout

# Problems written for Fortran solvers give an open side as a huge number. A bound this
# far out is taken as infinite, so that it enters no scale or tolerance.
_INFINITE = 1e20
# XLA folds constants slowly, at a cost that grows with their length. Up to this many
# entries, that adds little to the time to compile.
_MAX_FOLDED = 16 * LONG

_FORMS = (
    "Give an (n, 2) array, a sequence of n (lower, upper) pairs, or "
    "`Bounds(lower, upper)`."
)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _as_array(value: Any) -> Any:
    """An array, so that a new value never recompiles; concrete if it can be."""
    if isinstance(value, jax.Array):
        return value
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`bounds` must hold real numbers. {_FORMS}") from error


def _as_side(side: PyTree, open_end: float) -> PyTree:
    return jax.tree.map(
        lambda leaf: _as_array(open_end if leaf is None else leaf),
        side,
        is_leaf=_is_none,
    )


def _check_values(lower: Any, upper: Any) -> None:
    """Check what is known before tracing; a traced fault gives `infeasible`."""
    known = [np.asarray(a) for a in (lower, upper) if not isinstance(a, Tracer)]
    if any(np.isnan(side).any() for side in known):
        raise ValueError("`bounds` contains NaN. Write an open side as None or inf.")
    if len(known) < 2:
        return
    try:
        lower, upper = np.broadcast_arrays(*known)
    except ValueError as error:
        raise ValueError(
            f"`bounds` has sides of different shapes, {lower.shape} and {upper.shape}."
        ) from error
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        i = np.flatnonzero(empty)[0]
        raise ValueError(
            f"`bounds` leaves no value for entry {i}: its lower bound {lower.flat[i]} "
            f"is not below its upper bound {upper.flat[i]}. Give (lower, upper)."
        )


class Bounds(eqx.Module):
    """`lower <= x <= upper`.

    Each side is a scalar or a pytree like `x0`, in which a scalar may stand for a whole
    array or subtree. `None`, infinity and anything from 1e20 outwards leave it open.
    """

    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree = None, upper: PyTree = None):
        self.lower = _as_side(lower, -np.inf)
        self.upper = _as_side(upper, np.inf)

    def __check_init__(self) -> None:
        lows, highs = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        if jax.tree.structure(self.lower) == jax.tree.structure(self.upper):
            pairs = zip(lows, highs, strict=True)
        else:
            # Leaves can be paired up only with a scalar before `x0` is known.
            low = lows[0] if len(lows) == 1 and lows[0].ndim == 0 else -np.inf
            high = highs[0] if len(highs) == 1 and highs[0].ndim == 0 else np.inf
            pairs = [(a, high) for a in lows] + [(low, b) for b in highs]
        for lower, upper in pairs:
            _check_values(lower, upper)


def check_bounds(bounds: Any) -> Any:
    """`bounds` as `None`, a `Bounds` or an (n, 2) array."""
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    if isinstance(bounds, list | tuple):
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in bounds):
            raise ValueError(f"`bounds` is a sequence, but not of pairs. {_FORMS}")
        bounds = [
            (-np.inf if low is None else low, np.inf if high is None else high)
            for low, high in bounds
        ]
    elif isinstance(bounds, np.ndarray) and bounds.dtype == object:
        return check_bounds(bounds.tolist())
    pairs = _as_array(bounds)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"`bounds` has shape {pairs.shape}, not (n, 2). {_FORMS}")
    if not isinstance(pairs, Tracer):
        _check_values(*np.asarray(pairs).T)
    return pairs


def unfolded(bounds: Any) -> Any:
    """`bounds`, hidden from XLA's constant folding if they are long. At a million
    variables that would take half a minute, and more memory than the solve."""
    return jax.tree.map(
        lambda side: (
            jax.lax.optimization_barrier(side) if np.size(side) > _MAX_FOLDED else side
        ),
        bounds,
    )


def _round_inwards(side: Any, dtype: Any, inwards: float) -> Float[Array, "..."]:
    """Cast to `dtype` without letting rounding widen the box."""
    side = jnp.asarray(side)
    cast = side.astype(dtype)
    if side.dtype.itemsize <= cast.dtype.itemsize:
        return cast
    fixed = jax.lax.stop_gradient(cast)
    outside = (
        fixed.astype(side.dtype) < side
        if inwards > 0
        else fixed.astype(side.dtype) > side
    )
    return cast + jnp.where(outside, jnp.nextafter(fixed, inwards) - fixed, 0)


def _spread(name: str, side: PyTree, x: Layout, dtype: Any, inwards: float) -> Array:
    template = x.treedef.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in x.shapes)
    if isinstance(side, list | tuple) and jax.tree_util.treedef_is_leaf(x.treedef):
        side = jnp.stack([_round_inwards(entry, dtype, inwards) for entry in side])
    message = (
        f"`bounds.{name}` must be a scalar or have the structure and shapes of `x0`, "
        f"{x.describe()}, but is {Layout.of(side).describe()}."
    )
    try:
        leaves = jax.tree.leaves(jax.tree.broadcast(side, template))
        return jnp.concatenate(
            [
                jnp.broadcast_to(_round_inwards(leaf, dtype, inwards), shape).ravel()
                for leaf, shape in zip(leaves, x.shapes, strict=True)
            ]
        )
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error


def flatten_bounds(
    bounds: Any, x: Layout, dtype: Any
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The lower and upper bounds of the flattened variables."""
    if bounds is None:
        return jnp.full(x.size, -jnp.inf, dtype), jnp.full(x.size, jnp.inf, dtype)
    if isinstance(bounds, Bounds):
        lower = _spread("lower", bounds.lower, x, dtype, np.inf)
        upper = _spread("upper", bounds.upper, x, dtype, -np.inf)
    elif bounds.shape == (x.size, 2):
        lower = _round_inwards(bounds[:, 0], dtype, np.inf)
        upper = _round_inwards(bounds[:, 1], dtype, -np.inf)
    else:
        raise ValueError(
            f"`bounds` has shape {bounds.shape}, but `x0` has {x.size} entries and "
            f"needs shape ({x.size}, 2). {_FORMS}"
        )
    # Equal bounds that `dtype` cannot hold were each rounded inwards, and so crossed by
    # one unit in the last place. They are made equal again.
    fixed = jax.lax.stop_gradient(upper)
    upper = jnp.where(lower == jnp.nextafter(fixed, np.inf), lower, upper)
    return (
        jnp.where(lower <= -_INFINITE, -jnp.inf, lower),
        jnp.where(upper >= _INFINITE, jnp.inf, upper),
    )
