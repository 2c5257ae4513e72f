"""A dual active-set method for a convex QP whose Hessian is only a product.

Each pass moves (d, lam) towards the solution on the working set. If a multiplier would
turn negative on the way, the step ends there and that constraint leaves. After a full
step the most violated constraint enters. The dual objective rises from one full step to
the next, so no working set comes back, however degenerate the problem. A constraint
that depends on the others needs no special case: under dual regularisation the
multipliers move far along the dependency, and the first to reach zero leaves.

The argument needs a strictly convex problem, so a small proximal term is added, whose
centre moves to d whenever the problem with it is solved. Each pass solves for a
correction, which removes the bias of the regularisation and the errors of earlier
passes. Nothing is factorised; `goldfarb_idnani` is for a Hessian that can be.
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

# A pass stalls if it keeps the working set and leaves more than this share of the
# least residual so far. A correction that works removes far more than a tenth.
_STALL_RATIO = 0.9
# Stalls in a row that end the solve. One alone is no proof: the centre may have moved.
_MAX_STALLS = 3
# The proximal term is epsilon to this power of the Hessian's diagonal. That is small
# enough for few moves of the centre to remove its bias, and leaves a third of the
# digits to resolve the curvature of a direction that has no other.
_PROXIMAL_EXPONENT = 2 / 3
# The dual regularisation is epsilon to this power of a normal's squared length. Each
# pass removes most of its bias, and a dependent constraint keeps a pivot with a quarter
# of the digits.
_REGULARISATION_EXPONENT = 0.75
# Where the solution is d = 0, the computed d is the gradient's rounding error, enlarged
# by the solve. So |d| counts as at least this many machine epsilons of the gradient.
_STEP_ROUNDING = 100
# The error of H d + g - A' lam, in machine epsilons of the terms of its two products.
_STATIONARITY_ROUNDING = 8
# The least relative tolerance, in machine epsilons. It is a few times that error, so
# that rounding alone neither adds nor drops a constraint.
_MIN_TOLERANCE = 32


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
        return epsilon(self.gradient) ** _PROXIMAL_EXPONENT * self.hessian.scale()

    def primal_norm(self, d: Float[Array, " n"]) -> Scalar:
        return max_abs(d * jnp.sqrt(self.hessian.scale()))

    def dual_norm(self, gradient: Float[Array, " n"]) -> Scalar:
        return max_abs(gradient * jax.lax.rsqrt(self.hessian.scale()))


class Settings(NamedTuple):
    max_iter: int
    tol: float
    expand_factor: float
    mult_drop_floor: float
    ping_pong_threshold: int


class _Iterate(NamedTuple):
    d: Array
    multipliers: Array
    hessian_product: Array  # H d
    stationarity: Array  # H d + g - A' lam
    values: Array  # A d - b


class _Tolerances(NamedTuple):
    values: Array
    multipliers: Array
    stationarity: Scalar
    noise: Scalar  # the rounding error in the stationarity residual


class State(NamedTuple):
    point: _Iterate
    proximal_centre: Array
    active: Array
    iterations: Count
    converged: Flag
    least_error: Scalar
    stalls: Count
    last_changed: Count
    ping_pongs: Count


def _evaluate(qp: OperatorQP, d: Array, multipliers: Array) -> _Iterate:
    hessian_product = qp.hessian.mv(d)
    stationarity = hessian_product + qp.gradient - qp.jacobian.rmv(multipliers)
    return _Iterate(
        d, multipliers, hessian_product, stationarity, qp.jacobian.mv(d) - qp.rhs
    )


def _tolerances(qp: OperatorQP, point: _Iterate, level: Scalar) -> _Tolerances:
    """Tolerances at the relative `level`, each beside the terms of its own equation."""
    eps, gradient = epsilon(level), qp.dual_norm(qp.gradient)
    length = qp.primal_norm(point.d) + _STEP_ROUNDING * eps * gradient
    stationarity = level * (gradient + qp.dual_norm(point.hessian_product))
    terms = length + qp.dual_norm(qp.jacobian.abs_rmv(point.multipliers))
    noise = _STATIONARITY_ROUNDING * eps * terms
    values = level * (qp.row_lengths * length + jnp.abs(qp.rhs))
    return _Tolerances(values, stationarity / qp.row_lengths, stationarity, noise)


def _is_optimal(
    qp: OperatorQP,
    point: _Iterate,
    active: Array,
    tolerances: _Tolerances,
    level: Scalar,
) -> Flag:
    """The KKT conditions of the QP itself. Multipliers are zero off the working set."""
    # The allowance for rounding grows with d and the multipliers, which diverge on an
    # unbounded or infeasible QP. Without a cap, such an iterate would pass the test.
    max_noise = jnp.sqrt(level) * positive_or(qp.dual_norm(qp.gradient), jnp.inf)
    allowed = tolerances.stationarity + jnp.minimum(tolerances.noise, max_noise)
    violations = jnp.where(active, jnp.abs(point.values), -point.values)
    return (
        (qp.dual_norm(point.stationarity) <= allowed)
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
        point.stationarity + proximal * (point.d - state.proximal_centre),
        -point.values,
        epsilon(proximal) ** _REGULARISATION_EXPONENT * qp.row_lengths**2,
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
    """How much of `change` keeps the multipliers' signs, and what blocks it."""
    blocking = qp.is_inequality & (multipliers + change < -floor)
    room = jnp.maximum(multipliers, 0)
    ratios = jnp.where(blocking, room / positive_or(-change, 1.0), 1)
    length = jnp.min(ratios, initial=1.0)
    # In a tie, the multiplier that falls fastest is the least likely to be noise.
    return length, _largest(-change * qp.row_lengths, blocking & (ratios <= length))


def _one_pass(
    qp: OperatorQP,
    state: State,
    solve: Callable[[WorkingSetSystem], InnerSolveResult],
    settings: Settings,
) -> State:
    # As in EXPAND, the tolerance grows with each pass. A constraint that lies just at
    # the tolerance is inside it at the next pass, and so cannot come and go for ever.
    last, eps = state.point, epsilon(qp.gradient)
    progress = state.iterations.astype(qp.gradient.dtype) / settings.max_iter
    level = max(settings.tol, _MIN_TOLERANCE * eps) * (
        1 + settings.expand_factor * progress
    )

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
    stationarity = qp.dual_norm(
        point.stationarity + qp.proximal * (point.d - state.proximal_centre)
    )
    gaps = jnp.where(active, jnp.abs(point.values), 0)
    solved = (
        ~jnp.any(leaving)
        & (stationarity <= tolerances.stationarity + tolerances.noise)
        & jnp.all(gaps <= tolerances.values)
    )
    violated = solved & ~active & (point.values < -tolerances.values)
    entering = _largest(-point.values / qp.row_lengths, violated)
    converged = _is_optimal(qp, point, active, tolerances, level)
    proximal_centre = jnp.where(
        solved & ~jnp.any(entering), point.d, state.proximal_centre
    )

    error = qp.dual_norm(point.stationarity) + max_abs(gaps / qp.row_lengths)
    state = _record(state, leaving | entering, error)
    return state._replace(
        point=point,
        proximal_centre=proximal_centre,
        active=active | entering,
        converged=converged,
    )


def _record(state: State, changed: Array, error: Scalar) -> State:
    """Count the pass, and watch for stalls and a constraint that comes and goes."""
    pivoted = jnp.any(changed)
    index = jnp.sum(jnp.where(changed, jnp.arange(changed.size), 0), dtype=jnp.int32)
    repeats = (state.ping_pongs + 1) * count(index == state.last_changed)
    improved = pivoted | (error < _STALL_RATIO * state.least_error)
    return state._replace(
        iterations=state.iterations + 1,
        least_error=jnp.where(pivoted, jnp.inf, jnp.minimum(error, state.least_error)),
        stalls=jnp.where(improved, 0, state.stalls + 1),
        last_changed=jnp.where(pivoted, index, state.last_changed),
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
            & (state.stalls < _MAX_STALLS)
            & (state.ping_pongs < settings.ping_pong_threshold)
        )

    d, zero = jnp.zeros_like(qp.gradient), jnp.int32(0)
    origin = _Iterate(d, jnp.zeros_like(qp.rhs), d, qp.gradient, -qp.rhs)
    infinity = jnp.array(jnp.inf, d.dtype)
    start = State(
        origin, d, active, zero, jnp.array(False), infinity, zero, zero - 1, zero
    )
    return jax.lax.while_loop(
        unfinished, lambda s: _one_pass(qp, s, solve, settings), start
    )
