"""Running the compiled solver on functions that only Python can call.

A callback that called them could not raise their exceptions, would show them float64
switched on, and could deadlock if they use JAX. So the callback only looks x up. At a
new x it notes the point and lets the step run out. The functions are then called in the
usual way, and the step, which is deterministic, is run again.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

T = TypeVar("T")

# For each run in progress, its tables and the points that it missed. The compiled code
# holds only a handle, so it serves any function.
_RUNS: dict[int, tuple[dict[bytes, np.ndarray], list[np.ndarray]]] = {}
_HANDLES = itertools.count()


def run_with_host(
    job: Callable[[np.ndarray], T], evaluate: Callable[[np.ndarray], np.ndarray]
) -> T:
    """`job(handle)` in float64, with `evaluate` behind each `look_up` that it makes."""
    handle, cpu = next(_HANDLES) % 2**31, jax.local_devices(backend="cpu")[0]
    tables, missed = _RUNS[handle] = {}, []
    try:
        while True:
            with jax.enable_x64(True), jax.default_device(cpu), jax.debug_nans(False):
                result = jax.block_until_ready(job(np.array(handle, np.int32)))
            if not missed:
                return result
            tables[missed[0].tobytes()] = evaluate(missed[0])
            missed.clear()
    finally:
        del _RUNS[handle]


def _answer(rows: int, handle: Any, *pieces: Any) -> np.ndarray:
    tables, missed = _RUNS[int(handle)]
    x = np.concatenate(pieces).view(np.float64).ravel()
    if (table := tables.get(x.tobytes())) is None:
        missed.append(x)
        # A flat, feasible point far below any other ends a search at once.
        table = np.zeros((rows, x.size + 1))
        table[0, 0] = -1e150
    return np.ascontiguousarray(table)[..., None].view(np.uint32)


@functools.partial(jax.jit, static_argnums=0)
def look_up(
    rows: int, handle: Int[Array, ""], x: Float[Array, " n"]
) -> Float[Array, "rows columns"]:
    """The table at x, which has a column for the values and one for each variable.
    It crosses as bits, since a callback may run on a thread that has no float64."""
    shape = jax.ShapeDtypeStruct((rows, x.size + 1, 2), jnp.uint32)
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32)
    # JAX copies a long argument on a second thread, and with one core waits for ever.
    pieces = jnp.array_split(bits, -(-x.size // 8192))
    table = jax.pure_callback(functools.partial(_answer, rows), shape, handle, *pieces)
    return jax.lax.bitcast_convert_type(table, jnp.float64)
