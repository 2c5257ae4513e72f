"""Other forms of small operations that XLA gives to a library, or compiles badly."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from .._common.arrays import FEW, SHORT, written_out
from .safety import LARGE, elements, is_plain, is_safe

T = TypeVar("T")
Square = Float[Array, "k k"]

# Up to this order, a loop over the columns is as quick as a call to LAPACK.
_ORDER = 40
# XLA makes three loops of a reduction of more elements than this, unless it is paired.
_RUN = 32
_STEPS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_or": lax.bitwise_or}

_at = functools.partial(
    lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
)
_put = functools.partial(
    lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False
)


def form_of(eqn: JaxprEqn) -> Callable[..., Sequence[Array]] | None:
    """A function of the operands that gives the results, if one is known and needed."""
    name, params = eqn.primitive.name, eqn.params
    if name == "by_platform":
        return params["forms"].cpu
    if name in ("sin", "cos"):
        return functools.partial(_once, eqn) if is_safe(eqn) else None
    if name in _STEPS and is_safe(eqn) and eqn.outvars[0].aval.size == 1:  # pyright: ignore
        suits = _RUN < elements(eqn) <= (SHORT if name == "reduce_sum" else LARGE)
        return functools.partial(_reduce, name, params["axes"]) if suits else None
    if name == "reduce_sum" and not is_safe(eqn) and is_plain(eqn.invars[0]):
        shape, axes = eqn.invars[0].aval.shape, params["axes"]  # pyright: ignore
        few = 0 < math.prod(shape[d] for d in axes) <= FEW
        return functools.partial(_short_sum, axes) if few else None
    if name not in _FORMS or is_safe(eqn) or not all(map(is_plain, eqn.invars)):
        return None
    avals: list[Any] = [v.aval for v in (*eqn.invars, *eqn.outvars)]
    if elements(eqn) > LARGE or any(a.size == 0 for a in avals):
        return None
    if name.startswith("scatter"):
        suits = not params["dimension_numbers"].operand_batching_dims
        suits &= params["update_jaxpr"] is None or name == "scatter-add"
        suits &= avals[0].dtype != bool or name == "scatter"
    elif name == "dot_general":
        terms = math.prod(avals[0].shape[d] for d in params["dimension_numbers"][0][0])
        suits = {a.dtype for a in avals} == {avals[0].dtype} != {np.dtype(bool)}
        suits &= terms * avals[2].size <= _ORDER**3 and terms <= _ORDER
    else:
        suits = avals[0].shape == (avals[0].shape[0],) * 2 <= (_ORDER, _ORDER)
        suits &= params.get("left_side", True)
    return functools.partial(_FORMS[name], params) if suits else None


def _repeat(times: int, body: Callable[[Array, T], T], start: T) -> T:
    if times == 1:
        return body(jnp.int32(0), start)
    return lax.while_loop(
        lambda carry: carry[0] < np.int32(times),
        lambda carry: (carry[0] + np.int32(1), body(*carry)),
        (jnp.int32(0), start),
    )[1]


def _once(eqn: JaxprEqn, x: Array) -> list[Array]:
    """XLA takes a sine for cheap, and would compute it again for each direction of a
    derivative. It keeps a remainder, and this one is exactly the sine."""
    return [lax.rem(eqn.primitive.bind(x, **eqn.params), np.array(2, x.dtype))]


def _reduce(name: str, axes: tuple, a: Array) -> list[Array]:
    """Paired with itself. XLA would drop a partner that is not used."""
    start, step = 0, _STEPS[name]
    if name == "reduce_max" and a.dtype != bool:
        start = -np.inf if a.dtype.kind == "f" else np.iinfo(a.dtype).min
    starts = (np.array(start, a.dtype),) * 2
    both = lax.reduce((a, a), starts, lambda p, q: tuple(map(step, p, q)), axes)
    return [lax.max(*both)]


def _short_sum(axes: tuple, a: Array) -> list[Array]:
    for axis in sorted(axes, reverse=True):
        a = written_out(lax.add, a, axis)
    return [a]


def _scatter(
    combine: Callable, params: dict, target: Array, places: Array, updates: Array
) -> list[Array]:
    """One window after another. A place outside the target is moved into it, as by
    `dynamic_slice`, unless its update is to be dropped."""
    axes, rank = params["dimension_numbers"], target.ndim
    lengths = iter(updates.shape[d] for d in axes.update_window_dims)
    shape = [
        1 if d in axes.inserted_window_dims else next(lengths) for d in range(rank)
    ]
    places = places.reshape(-1, places.shape[-1])
    within = range(-len(axes.update_window_dims), 0)
    updates = jnp.moveaxis(updates, axes.update_window_dims, within).reshape(-1, *shape)
    drops = params["mode"] != lax.GatherScatterMode.CLIP
    drops &= params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS

    def update(k: Array, target: Array) -> Array:
        given = dict(
            zip(axes.scatter_dims_to_operand_dims, _at(places, k), strict=True)
        )
        start = [given.get(d, np.zeros((), places.dtype)) for d in range(rank)]
        old = lax.dynamic_slice(target, start, shape, allow_negative_indices=False)
        new = combine(old, _at(updates, k))
        for d, first in given.items() if drops else ():
            inside = (first >= 0) & (first <= target.shape[d] - shape[d])
            new = lax.select(inside, new, old)
        return lax.dynamic_update_slice(
            target, new, start, allow_negative_indices=False
        )

    return [_repeat(len(places), update, target)]


def _product(params: dict, a: Array, b: Array) -> list[Array]:
    """A sum of outer products, each of which vectorises."""
    summed, batch = params["dimension_numbers"]
    shapes, factors = [], []
    for factor, own, shared in zip((a, b), summed, batch, strict=True):
        free = [d for d in range(factor.ndim) if d not in (*own, *shared)]
        shapes.append([factor.shape[d] for d in free])
        factor = factor.transpose([*own, *shared, *free])
        factors.append(factor.reshape(-1, *factor.shape[len(own) :]))
    a, b, k = *factors, 1 + len(batch[0])
    a = jnp.expand_dims(a, range(a.ndim, a.ndim + len(shapes[1])))
    b = jnp.expand_dims(b, range(k, k + len(shapes[0])))
    zeros = jnp.zeros(np.broadcast_shapes(a.shape[1:], b.shape[1:]), a.dtype)
    return [_repeat(len(a), lambda j, total: total + _at(a, j) * _at(b, j), zeros)]


def _cholesky(_: dict, matrix: Square) -> list[Square]:
    """Of the lower triangle. It is all NaN unless the matrix is positive definite."""
    place = lax.iota(np.int32, len(matrix))

    def eliminate(j: Array, upper: Square) -> Square:
        column = _at(matrix, j, 1) - _at(upper, j, 1) @ upper
        return _put(upper, jnp.where(place >= j, column / jnp.sqrt(column[j]), 0), j)

    lower = _repeat(len(matrix), eliminate, jnp.zeros_like(matrix)).T
    failed = ~(lower[-1, -1] > 0) & (place[:, None] >= place[None, :])
    return [jnp.where(failed, np.array(np.nan, matrix.dtype), lower)]


def _substitute(
    params: dict, matrix: Square, rhs: Float[Array, "k l"]
) -> list[Float[Array, "k l"]]:
    k, forward = len(matrix), params["lower"] != params["transpose_a"]
    place = lax.iota(np.int32, k)[:, None]

    def eliminate(done: Array, x: Array) -> Array:
        j = done if forward else k - 1 - done
        column, known = _at(matrix, j, int(not params["transpose_a"])), _at(x, j)[None]
        if not params["unit_diagonal"]:
            known /= _at(column, j)
        later = place > j if forward else place < j
        x = jnp.where(place == j, known, x)
        return jnp.where(later, x - column[:, None] * known, x)

    return [_repeat(k, eliminate, rhs)]


_FORMS: dict[str, Callable] = {
    "scatter": functools.partial(_scatter, lambda old, new: new),
    "scatter-add": functools.partial(_scatter, lax.add),
    "dot_general": _product,
    "cholesky": _cholesky,
    "triangular_solve": _substitute,
}
