"""The active-set method that changes its working set in blocks.

Each pass solves for the free components of z, then at once holds all that left their
box and frees all whose residual has the wrong sign. From a warm start that takes a pass
or two even with thousands of bounds, but it can cycle, so it gives up when it stops
making progress.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import Count, Flag, count, epsilon, max_abs
from .._config import QPConfig
from .._inner.base import InnerSolveResult, WorkingSetSystem
from .._knobs import K
from .record import QPRecord
from .subproblem import Subproblem, WorkingSet, as_working_set

# Passes in a row that may fail to reach a new low in the count of wrong components.
_PATIENCE = K("qp_patience", 4)


class Pivoting(eqx.Module):
    """The state between passes. `z` solves the equations of the `last` working set."""

    z: Float[Array, " z"]
    working_set: WorkingSet
    last: WorkingSet
    converged: Flag
    fewest_wrong: Count
    setbacks: Count
    ping_pongs: Count
    record: QPRecord


def _tolerances(
    qp: Subproblem, z: Float[Array, " z"], level: Float[Array, ""], drop_floor: float
) -> tuple[Float[Array, " z"], Float[Array, " z"]]:
    """How far z may leave its box, and its residual have the wrong sign, unremarked."""
    d = jnp.where(qp.is_row, 0, z)
    reach = 1 + max_abs(d / qp.unit)
    force = max_abs(qp.gradient * qp.unit[: qp.n]) + max_abs(
        qp.hessian.scale() * z[: qp.n] * qp.unit[: qp.n]
    )
    # Lengths are judged beside x, and forces beside the gradient.
    box = level * qp.unit * jnp.where(qp.is_row, force / qp.energy, reach)
    sign = level / qp.unit * jnp.where(qp.is_row, reach * qp.energy, force)
    return (
        jnp.where(qp.is_row, jnp.maximum(box, drop_floor), box),
        jnp.where(qp.is_row, sign, jnp.maximum(sign, drop_floor)),
    )


def _pivot(
    qp: Subproblem,
    working_set: WorkingSet,
    z: Float[Array, " z"],
    residual: Float[Array, " z"],
    tolerances: tuple[Float[Array, " z"], Float[Array, " z"]],
    cautious: Flag,
) -> tuple[WorkingSet, Count]:
    """The next working set, and how many components of this one are wrong."""
    below, above = z < qp.lower - tolerances[0], z > qp.upper + tolerances[0]
    held = working_set.astype(z.dtype) * residual
    release = (held > tolerances[1]) & (qp.lower < qp.upper)
    wrong = below | above | release
    # Too many rows in the working set also send multipliers past their caps, so a row
    # is declared inconsistent only when no constraint is about to be dropped.
    capping = qp.is_row & (above | (below & (qp.lower < 0)))
    dropping = jnp.where(qp.is_row, below & ~capping, release)
    change = wrong & ~(capping & jnp.any(dropping))
    if K("single", 1):
        excess = jnp.maximum(qp.lower - z, z - qp.upper) / qp.unit
        badness = jnp.where(release, held * qp.unit / qp.energy, excess)
        candidates = jnp.where(jnp.any(dropping), dropping, change)
        worst = jnp.argmax(jnp.where(candidates, badness, -1))
        single = cautious & (count(wrong) <= K("single_max", 10))
        change = change & (~single | (jnp.arange(z.size) == worst))
    return jnp.where(change, as_working_set(below, above), working_set), count(wrong)


def _is_accurate(
    qp: Subproblem,
    free: Bool[Array, " z"],
    before: Float[Array, " z"],
    after: Float[Array, " z"],
    noise: Float[Array, " z"],
    share: float | Float[Array, ""],
) -> Flag:
    """Whether the inner solver removed the residual, to rounding or nearly all."""
    relative = jnp.where(free, jnp.abs(before) * qp.unit, 0)
    allowed = jnp.where(
        qp.is_row,
        epsilon(after) ** 0.5 * max_abs(relative[qp.n :]),
        share * max_abs(relative[: qp.n]),
    )
    return jnp.all(~free | (jnp.abs(after) <= allowed / qp.unit + noise))


def block_pivoting(
    qp: Subproblem,
    working_set: WorkingSet,
    record: QPRecord,
    solve: Callable[[WorkingSetSystem], InnerSolveResult],
    config: QPConfig,
    expand: bool,
    share: float | Float[Array, ""],
) -> Pivoting:
    """Pivot from `working_set` until it is optimal or progress stops."""
    origin, first_pass = qp.origin(), record.iterations
    ping_pong_limit = config.ping_pong_threshold or config.max_iter

    def proceed(state: Pivoting) -> Flag:
        return (
            ~state.converged
            & (state.setbacks < _PATIENCE)
            & (state.ping_pongs < ping_pong_limit)
            & (state.record.iterations < config.max_iter)
        )

    def one_pass(state: Pivoting) -> Pivoting:
        side, free = state.working_set, state.working_set == 0
        # A pass that repeats its working set is a round of iterative refinement.
        start = jnp.where(jnp.all(side == state.last), state.z, origin)
        start = jnp.where(free, start, jnp.where(side < 0, qp.lower, qp.upper))
        before = qp.residual(start)
        inner = solve(qp.system(free, before))
        z = jnp.where(
            free, start + jnp.concatenate([inner.d, inner.multipliers]), start
        )
        after = qp.residual(z)

        # EXPAND: a tolerance that grows with each pass breaks ties at degenerate points.
        passes = (state.record.iterations - first_pass).astype(z.dtype)
        growth = jnp.minimum(4**passes, epsilon(z) ** -0.25) if expand else 1
        level = jnp.asarray(16 * epsilon(z) * growth, z.dtype)
        tolerances = _tolerances(qp, z, level, config.mult_drop_floor)
        following, wrong = _pivot(qp, side, z, after, tolerances, state.setbacks > 0)
        accurate = _is_accurate(qp, free, before, after, 4 * tolerances[1], share)
        return Pivoting(
            z,
            following,
            side,
            converged=(wrong == 0) & accurate,
            fewest_wrong=jnp.minimum(wrong, state.fewest_wrong),
            setbacks=jnp.where(wrong < state.fewest_wrong, 0, state.setbacks + 1),
            ping_pongs=state.ping_pongs
            + count((wrong > 0) & jnp.all(following == state.last)),
            record=state.record.after_pass(
                inner, jnp.any(side[: qp.n] != state.last[: qp.n])
            ),
        )

    # A warm start may hold a component at a limit that has since been lifted.
    limit = jnp.where(working_set < 0, qp.lower, qp.upper)
    working_set = jnp.where(jnp.isfinite(limit), working_set, 0)
    working_set = jnp.where(qp.lower == qp.upper, -1, working_set)
    zero = jnp.zeros((), jnp.int32)
    start = Pivoting(
        origin,
        working_set,
        working_set,
        jnp.array(False),
        zero + origin.size + 1,
        zero,
        zero,
        record,
    )
    return jax.lax.while_loop(proceed, one_pass, start)
