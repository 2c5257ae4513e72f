"""The active-set method that changes its working set in blocks.

Each pass solves for the free components of z, then at once holds all that left their
box and frees all whose residual has the wrong sign. From a warm start that takes a pass
or two even with thousands of bounds, but it can cycle, so it gives up when it stops
making progress.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

from ..._common.arrays import (
    Count,
    Flag,
    Scalar,
    count,
    epsilon,
    max_abs,
    only_if,
    select,
)
from ..._common.config import QPConfig
from ..._common.loops import while_unfinished
from ..._kkt.system import InnerSolve
from .problem import Pair, Subproblem, as_working_set, each
from .record import QPRecord

# Passes in a row that may fail to reach a new low in the count of wrong components.
_PATIENCE = 4
# With no more than this many wrong, a setback is answered by changing only the worst.
_FEW = 10


class Pivoting(eqx.Module):
    """The state between passes. `z` solves the equations of the `last` working set, of
    which `wrong` components must change."""

    z: Pair
    working_set: Pair
    last: Pair
    converged: Flag
    wrong: Count
    fewest_wrong: Count
    setbacks: Count
    ping_pongs: Count
    record: QPRecord


def _tolerances(
    qp: Subproblem, d: Float[Array, " n"], level: Scalar, drop_floor: float
) -> tuple[Pair, Pair]:
    """How far z may leave its box, and its residual have the wrong sign, unremarked."""
    size, unit = qp.unit
    # Lengths are judged beside x, and forces beside the gradient.
    length = level * (1 + max_abs(d / size))
    forces = jnp.abs(qp.gradient) + qp.hessian.scale() * jnp.abs(d)
    force = level * max_abs(forces * size)
    return (
        Pair(length * size, jnp.maximum(force / qp.energy * unit, drop_floor)),
        Pair(jnp.maximum(force / size, drop_floor), length * qp.energy / unit),
    )


def _suggest(
    side: Int8[Array, " k"],
    z: Float[Array, " k"],
    residual: Float[Array, " k"],
    lower: Float[Array, " k"],
    upper: Float[Array, " k"],
    box_tolerance: Float[Array, " k"],
    sign_tolerance: Float[Array, " k"],
) -> Int8[Array, " k"]:
    """`side`, with every wrong component changed."""
    outside = as_working_set(z < lower - box_tolerance, z > upper + box_tolerance)
    release = (side.astype(z.dtype) * residual > sign_tolerance) & (lower < upper)
    return jnp.where(side == 0, outside, jnp.where(release, 0, side))


def _ration(
    qp: Subproblem, side: Pair, suggested: Pair, z: Pair, residual: Pair, single: Flag
) -> Pair:
    """Only the changes that drop a constraint, if there are any; and if `single`, only
    the worst of them."""
    old, new = side.joined(), suggested.joined()
    drops = Pair(suggested.variables == 0, (suggested.rows < 0) & (qp.lower.rows == 0))
    dropping = (old != new) & drops.joined()
    change = jnp.where(jnp.any(dropping), dropping, old != new)
    excess = each(lambda z, clipped: jnp.abs(z - clipped), z, qp.clip(z)).joined()
    unit = qp.unit.joined()
    pull = jnp.abs(residual.joined()) * unit / qp.energy
    worst = jnp.argmax(jnp.where(change, jnp.where(old == 0, excess / unit, pull), -1))
    change = change & (~single | (jnp.arange(change.size) == worst))
    return Pair.split(jnp.where(change, new, old), qp.n)


def _is_accurate(
    free: Array, before: Array, after: Array, unit: Array, noise: Array, share: Array
) -> Flag:
    """Whether the inner solver left only rounding error, or `share` of the residual."""
    allowed = share * max_abs(jnp.where(free, before * unit, 0))
    return jnp.all(~free | (jnp.abs(after) <= allowed / unit + 4 * noise))


def _differences(a: Pair, b: Pair) -> Count:
    return count(a.variables != b.variables) + count(a.rows != b.rows)


def _undoes(last: Array, side: Array, following: Array) -> Flag:
    return jnp.any((side != last) & (following == last))


def _limit(side: Array, lower: Array, upper: Array, otherwise: Array) -> Array:
    return jnp.where(side == 0, otherwise, jnp.where(side < 0, lower, upper))


def admissible(qp: Subproblem, working_set: Pair) -> Pair:
    """A warm start may hold a component at a limit that has since been lifted."""

    def mend(side: Array, lower: Array, upper: Array) -> Array:
        side = jnp.where(jnp.isfinite(jnp.where(side < 0, lower, upper)), side, 0)
        return jnp.where(lower == upper, -1, side)

    return each(mend, working_set, qp.lower, qp.upper)


class BlockPivoting(eqx.Module):
    """`solve` takes each linear system, and leaves at most `share` of its residual."""

    config: QPConfig = eqx.field(static=True)
    expand: bool = eqx.field(static=True)
    solve: InnerSolve
    share: float

    def run(self, qp: Subproblem, working_set: Pair, record: QPRecord) -> Pivoting:
        """Pivot from `working_set` until it is optimal or progress stops."""
        limit = self.config.ping_pong_threshold

        def ping_ponged(state: Pivoting) -> Flag:
            return jnp.array(False) if limit is None else state.ping_pongs >= limit

        def proceed(state: Pivoting) -> Flag:
            stalled = (state.setbacks >= _PATIENCE) | ping_ponged(state)
            spent = state.record.iterations >= self.config.max_iter
            return ~(state.converged | stalled | spent)

        zero, side = jnp.zeros((), jnp.int32), working_set
        many, no = zero + qp.n + qp.values.size + 1, jnp.array(False)
        final = while_unfinished(
            proceed,
            lambda state: self._pass(qp, state, record.iterations),
            Pivoting(qp.origin(), side, side, no, many, many, zero, zero, record),
            order=qp.n + qp.values.size,
        )
        gave_up = record.ping_ponged | ping_ponged(final)
        return eqx.tree_at(lambda state: state.record.ping_ponged, final, gave_up)

    def _pass(self, qp: Subproblem, state: Pivoting, first_pass: Count) -> Pivoting:
        side, eps = state.working_set, epsilon(qp.energy)
        free = each(lambda side: side == 0, side)
        # A pass that repeats its working set is a round of iterative refinement.
        start = select(state.wrong == 0, state.z, qp.origin())
        start = each(_limit, side, qp.lower, qp.upper, start)
        before = qp.residual(start)
        inner = self.solve(qp.system(free, before))
        moved = each(jnp.add, start, Pair(inner.d, inner.multipliers))
        z = each(jnp.where, free, moved, start)
        after = qp.residual(z)

        level = jnp.asarray(16 * eps, qp.energy.dtype)
        if self.expand:
            # EXPAND: a tolerance that grows with each pass breaks degenerate ties.
            passes = (state.record.iterations - first_pass).astype(level.dtype)
            level = level * jnp.minimum(4**passes, eps**-0.25)
        box, sign = _tolerances(qp, z.variables, level, self.config.mult_drop_floor)
        suggested = each(_suggest, side, z, after, qp.lower, qp.upper, box, sign)
        wrong = _differences(suggested, side)
        # One change at a time breaks a short cycle. Too many constraints in the working
        # set send multipliers past their caps, and leave a step of rounding error.
        single = (state.setbacks > 0) & (wrong <= _FEW) & (wrong > 1)
        following = only_if(
            single | jnp.any(jnp.abs(z.rows) > qp.upper.rows),
            lambda: _ration(qp, side, suggested, z, after, single),
            suggested,
        )

        shares = Pair(*jnp.array([self.share, eps**0.5], level.dtype))
        accurate = each(_is_accurate, free, before, after, qp.unit, sign, shares)
        undone = each(_undoes, state.last, side, following)
        return Pivoting(
            z,
            following,
            side,
            converged=(wrong == 0) & accurate.variables & accurate.rows,
            wrong=wrong,
            fewest_wrong=jnp.minimum(wrong, state.fewest_wrong),
            setbacks=jnp.where(wrong < state.fewest_wrong, 0, state.setbacks + 1),
            ping_pongs=state.ping_pongs + count(undone.variables | undone.rows),
            record=state.record.after_pass(
                inner, jnp.any(side.variables != state.last.variables)
            ),
        )
