"""A dual active-set method for a convex QP whose Hessian is only a product.

Each pass moves (d, lam) towards the solution on the working set. If a multiplier would
turn negative on the way, the step ends there and that row leaves. After a full step the
most violated row enters. The dual objective rises from one full step to the next, so no
working set comes back, however degenerate the problem. A row that depends on the others
needs no special case: its softness sends the multipliers far along the dependency, and
the first to reach zero makes room for it.

The argument needs a strictly convex problem, so a small proximal term is added, and
moved to d whenever the problem with it is solved. Each pass solves for a correction,
which removes the bias of the softness and the errors of earlier passes. Nothing is
factorised; `goldfarb_idnani` is the method for a Hessian that can be.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._common.arrays import (
    Count,
    Flag,
    Scalar,
    count,
    epsilon,
    max_abs,
    positive_or,
    select,
)
from ..._kkt.system import InnerSolveResult, WorkingSetSystem
from ..._linalg.matrices import Jacobian, MatrixFreeSymmetric

# Passes on one working set that may fail to reduce its residual by a tenth.
_PATIENCE = 3


class OperatorQP(eqx.Module):
    """Minimise 1/2 d'Hd + g'd with A d >= b, and equality where not `is_inequality`."""

    hessian: MatrixFreeSymmetric
    gradient: Float[Array, " n"]
    jacobian: Jacobian
    rhs: Float[Array, " m"]
    is_inequality: Bool[Array, " m"]

    @property
    def row_lengths(self) -> Float[Array, " m"]:
        """In the metric of the Hessian's diagonal, like every norm here."""
        squares = self.jacobian.gram_diagonal(1 / self.hessian.scale())
        return positive_or(jnp.sqrt(squares), 1.0)

    @property
    def proximal(self) -> Float[Array, " n"]:
        """The proximal term's Hessian: negligible beside H, but well above rounding."""
        return epsilon(self.gradient) ** (2 / 3) * self.hessian.scale()

    def length(self, d: Float[Array, " n"]) -> Scalar:
        return max_abs(d * jnp.sqrt(self.hessian.scale()))

    def force(self, gradient: Float[Array, " n"]) -> Scalar:
        return max_abs(gradient * jax.lax.rsqrt(self.hessian.scale()))


class Settings(NamedTuple):
    max_iter: int
    tol: float
    expand_factor: float
    mult_drop_floor: float
    ping_pong_threshold: int


class _Point(NamedTuple):
    d: Array
    multipliers: Array
    pushed: Array  # H d
    stationarity: Array  # H d + g - A' lam
    values: Array  # A d - b


class _Tolerances(NamedTuple):
    values: Array
    multipliers: Array
    force: Scalar
    noise: Scalar  # the rounding error in `stationarity`


class State(NamedTuple):
    point: _Point
    centre: Array
    active: Array
    iterations: Count
    converged: Flag
    least_error: Scalar
    stalls: Count
    last_changed: Count
    ping_pongs: Count


def _evaluate(qp: OperatorQP, d: Array, multipliers: Array) -> _Point:
    pushed = qp.hessian.mv(d)
    stationarity = pushed + qp.gradient - qp.jacobian.rmv(multipliers)
    return _Point(d, multipliers, pushed, stationarity, qp.jacobian.mv(d) - qp.rhs)


def _tolerances(qp: OperatorQP, point: _Point, level: Scalar) -> _Tolerances:
    """Tolerances at the relative `level`, each beside the terms of its own equation."""
    eps, gradient = epsilon(level), qp.force(qp.gradient)
    # Even where the solution is d = 0, rounding in the gradient leaves a trace in d.
    length = qp.length(point.d) + 100 * eps * gradient
    force = level * (gradient + qp.force(point.pushed))
    noise = 8 * eps * (length + qp.force(qp.jacobian.abs_rmv(point.multipliers)))
    values = level * (qp.row_lengths * length + jnp.abs(qp.rhs))
    return _Tolerances(values, force / qp.row_lengths, force, noise)


def _is_optimal(
    qp: OperatorQP, point: _Point, active: Array, tolerances: _Tolerances, level: Scalar
) -> Flag:
    """The KKT conditions of the QP itself. Multipliers are zero off the working set."""
    # A huge d or huge multipliers must not excuse a residual the size of the gradient.
    excusable = jnp.sqrt(level) * positive_or(qp.force(qp.gradient), jnp.inf)
    allowed = tolerances.force + jnp.minimum(tolerances.noise, excusable)
    violations = jnp.where(active, jnp.abs(point.values), -point.values)
    return (
        (qp.force(point.stationarity) <= allowed)
        & jnp.all(violations <= tolerances.values)
        & jnp.all(~qp.is_inequality | (point.multipliers >= -tolerances.multipliers))
        & jnp.isfinite(allowed + jnp.sum(point.values))
    )


def _correction_system(qp: OperatorQP, state: State) -> WorkingSetSystem:
    point, proximal = state.point, qp.proximal
    return WorkingSetSystem(
        MatrixFreeSymmetric(
            lambda v: qp.hessian.mv(v) + proximal * v, qp.hessian.scale()
        ),
        qp.jacobian,
        point.stationarity + proximal * (point.d - state.centre),
        -point.values,
        epsilon(proximal) ** 0.75 * qp.row_lengths**2,
        jnp.ones(proximal.size, bool),
        state.active,
    )


def _largest(scores: Array, among: Array) -> Array:
    """A mask of the one entry `among` those given whose score is largest, if any."""
    if scores.size == 0:
        return among
    return among & (
        jnp.arange(scores.size) == jnp.argmax(jnp.where(among, scores, -jnp.inf))
    )


def _ratio_test(
    qp: OperatorQP, multipliers: Array, change: Array, floor: Array
) -> tuple[Scalar, Array]:
    """How much of `change` keeps the multipliers' signs, and the row that limits it."""
    blocking = qp.is_inequality & (multipliers + change < -floor)
    room = jnp.maximum(multipliers, 0)
    ratios = jnp.where(blocking, room / positive_or(-change, 1.0), 1)
    length = jnp.min(ratios, initial=1.0)
    # Of tied rows, the one whose multiplier falls fastest is least likely to be noise.
    return length, _largest(-change * qp.row_lengths, blocking & (ratios <= length))


def _one_pass(
    qp: OperatorQP,
    state: State,
    solve: Callable[[WorkingSetSystem], InnerSolveResult],
    settings: Settings,
) -> State:
    # EXPAND: a tolerance that grows with each pass cannot be tied with twice.
    last, eps = state.point, epsilon(qp.gradient)
    progress = state.iterations.astype(qp.gradient.dtype) / settings.max_iter
    level = max(settings.tol, 32 * eps) * (1 + settings.expand_factor * progress)

    step = solve(_correction_system(qp, state))
    floor = jnp.maximum(
        _tolerances(qp, last, level).multipliers, settings.mult_drop_floor
    )
    length, leaving = _ratio_test(qp, last.multipliers, step.multipliers, floor)
    active = state.active & ~leaving
    multipliers = jnp.where(active, last.multipliers + length * step.multipliers, 0)
    point = _evaluate(qp, last.d + length * step.d, multipliers)
    point = select(jnp.isfinite(jnp.sum(point.stationarity)), point, last)

    tolerances = _tolerances(qp, point, level)
    force = qp.force(point.stationarity + qp.proximal * (point.d - state.centre))
    gaps = jnp.where(active, jnp.abs(point.values), 0)
    solved = (
        ~jnp.any(leaving)
        & (force <= tolerances.force + tolerances.noise)
        & jnp.all(gaps <= tolerances.values)
    )
    violated = solved & ~active & (point.values < -tolerances.values)
    entering = _largest(-point.values / qp.row_lengths, violated)
    converged = _is_optimal(qp, point, active, tolerances, level)
    centre = jnp.where(solved & ~jnp.any(entering), point.d, state.centre)

    error = qp.force(point.stationarity) + max_abs(gaps / qp.row_lengths)
    state = _record(state, leaving | entering, error)
    return state._replace(
        point=point, centre=centre, active=active | entering, converged=converged
    )


def _record(state: State, changed: Array, error: Scalar) -> State:
    """Count the pass, and watch for stalls and for a row that comes and goes."""
    pivoted = jnp.any(changed)
    row = jnp.sum(jnp.where(changed, jnp.arange(changed.size), 0), dtype=jnp.int32)
    repeats = (state.ping_pongs + 1) * count(row == state.last_changed)
    improved = pivoted | (error < 0.9 * state.least_error)
    return state._replace(
        iterations=state.iterations + 1,
        least_error=jnp.where(pivoted, jnp.inf, jnp.minimum(error, state.least_error)),
        stalls=jnp.where(improved, 0, state.stalls + 1),
        last_changed=jnp.where(pivoted, row, state.last_changed),
        ping_pongs=jnp.where(pivoted, repeats, state.ping_pongs),
    )


def dual_active_set(
    qp: OperatorQP,
    active: Bool[Array, " m"],
    solve: Callable[[WorkingSetSystem], InnerSolveResult],
    settings: Settings,
) -> State:
    """Iterate from the working set `active`, which must include the equalities."""

    def unfinished(state: State) -> Flag:
        return (
            ~state.converged
            & (state.iterations < settings.max_iter)
            & (state.stalls < _PATIENCE)
            & (state.ping_pongs < settings.ping_pong_threshold)
        )

    d, zero = jnp.zeros_like(qp.gradient), jnp.int32(0)
    origin = _Point(d, jnp.zeros_like(qp.rhs), d, qp.gradient, -qp.rhs)
    infinity = jnp.array(jnp.inf, d.dtype)
    start = State(
        origin, d, active, zero, jnp.array(False), infinity, zero, zero - 1, zero
    )
    return jax.lax.while_loop(
        unfinished, lambda s: _one_pass(qp, s, solve, settings), start
    )
