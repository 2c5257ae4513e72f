"""A `while_loop` that, under `vmap`, spends no work on members that have ended."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array, Bool

from .arrays import Flag
from .control import while_loop

T = TypeVar("T")

# With a smaller matrix than this, a member costs less to step than to pick out.
_LEAST_ORDER = 20
# A batch is served in this many groups, unless they would have fewer members than this.
_GROUPS, _LEAST_GROUP = 8, 32


def while_unfinished(
    cond: Callable[[T], Flag], body: Callable[[T], T], init: T, order: int
) -> T:
    """`lax.while_loop`, for a problem whose variables and rows number `order`.

    JAX steps a whole batch until its slowest member ends. This steps one group of
    unfinished members at a time. An accelerator would rather have the whole batch, and
    picking members out of a sharded one would move them between devices.
    """
    if order < _LEAST_ORDER or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return while_loop(cond, body, init)
    return while_loop(cond, body, init, _grouped_loop)


def _grouped_loop(cond: Callable[[T], Flag], body: Callable[[T], T], init: T) -> T:
    def advance(carry: T) -> tuple[Flag, T]:
        carry = body(carry)
        return cond(carry), carry

    # What the body closes over becomes an argument, so that it can be picked from too.
    traced = jax.make_jaxpr(advance)(init)

    def step(data: list[Any], state: list[Any]) -> list[Any]:
        return eval_jaxpr(traced.jaxpr, data, *state[1:])

    def alone(data: list[Any], state: list[Any]) -> list[Any]:
        return jax.lax.while_loop(lambda s: s[0], functools.partial(step, data), state)

    loop = jax.custom_batching.custom_vmap(alone)
    loop.def_vmap(functools.partial(_in_groups, step, alone))
    leaves, structure = jax.tree.flatten(init)
    # Output, or a sum over the batch, would show the groups.
    run = alone if traced.effects else loop
    final = run(list(traced.consts), [cond(init), *leaves])
    return structure.unflatten(final[1:])


def _in_groups(
    step: Callable,
    alone: Callable,
    size: int,
    batched: list[list[bool]],
    data: list[Any],
    state: list[Any],
) -> tuple[list[Array], list[bool]]:
    """The loop on a batch of `size`. The first array of `state` marks who goes on."""
    axes = [0 if mapped else None for mapped in batched[0]]
    data, state = jax.tree.map(jnp.asarray, (data, state))
    state = [
        a if mapped else jnp.broadcast_to(a, (size, *jnp.shape(a)))
        for a, mapped in zip(state, batched[1], strict=True)
    ]
    if size < 2 * _LEAST_GROUP:
        return jax.vmap(alone, (axes, 0))(data, state), [True] * len(state)

    def serve(state: list[Array]) -> list[Array]:
        waiting: Bool[Array, " size"] = state[0]
        # A group that cannot be filled repeats its first member.
        length = max(-(-size // _GROUPS), _LEAST_GROUP)
        (group,) = jnp.nonzero(waiting, size=length, fill_value=jnp.argmax(waiting))
        theirs = [
            a if axis is None else a[group] for a, axis in zip(data, axes, strict=True)
        ]
        stepped = jax.vmap(step, (axes, 0))(theirs, [a[group] for a in state])
        return [a.at[group].set(new) for a, new in zip(state, stepped, strict=True)]

    final = jax.lax.while_loop(lambda state: jnp.any(state[0]), serve, state)
    return final, [True] * len(state)
