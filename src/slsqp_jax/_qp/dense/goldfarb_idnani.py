"""The dual active-set method of Goldfarb and Idnani (1983), for a dense Hessian.

It starts at the unconstrained minimum and adds one violated constraint at a time,
dropping any whose multiplier reaches zero on the way. With B = L L', the variables L'd
have the identity as their Hessian, so one QR factorisation of the active normals gives
both the primal and the dual step.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._common.arrays import Count, Flag, dot, epsilon, matmul, positive_or
from ..._common.checks import check_count
from ..._common.control import only_if
from ..._linalg.lapack import cholesky, solve_triangular
from ..._linalg.updatable_qr import ColumnQR
from ..base import (
    AbstractQPSolver,
    QPSolution,
    QuadraticProgram,
    all_rows,
    from_all_rows,
)

# A constraint is violated only beyond this many machine epsilons of |A||d| + |c|, which
# allows for the rounding of that sum and of the triangular solves that gave d.
_SLACK_ROUNDING = 16
# A dependent constraint inherits the errors of the active ones that it combines. Within
# this multiple of their sum it is taken as implied by them, and not as inconsistent.
_IMPLIED_SAFETY = 4
# The default limit, for each constraint and bound: enough to enter, leave and re-enter.
_ITERATIONS_PER_CONSTRAINT = 3


class _Constraints(eqx.Module):
    """A d + c, bounds included. `root` is L, and `lengths` are those of the columns of
    `normals`, which is L^-1 A'."""

    matrix: Float[Array, "k n"]
    values: Float[Array, " k"]
    rounding: Float[Array, " k"]
    is_equality: Bool[Array, " k"]
    root: Float[Array, "n n"]
    normals: Float[Array, "n k"]
    lengths: Float[Array, " k"]

    def slacks(self, d: Float[Array, " n"]) -> Float[Array, " k"]:
        return matmul(self.matrix, d) + self.values

    def noise(self, d: Float[Array, " n"]) -> Float[Array, " k"]:
        terms = matmul(jnp.abs(self.matrix), jnp.abs(d)) + jnp.abs(self.values)
        return positive_or(self.rounding + _SLACK_ROUNDING * epsilon(d) * terms, 0.0)

    def step(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """The d for which L'd = y."""
        return solve_triangular(self.root, y, lower=True, trans=1)


class _State(NamedTuple):
    """`entering` is the constraint being added, or -1 at the solution. `implied` marks
    those that the active ones satisfy but for rounding."""

    d: Array
    multipliers: Array
    qr: ColumnQR
    entering: Count
    implied: Array
    inconsistent: Flag
    iterations: Count


def _most_violated(constraints: _Constraints, d: Array, settled: Array) -> Count:
    slacks = constraints.slacks(d)
    violations = jnp.where(constraints.is_equality, jnp.abs(slacks), -slacks)
    violated = ~settled & (violations > constraints.noise(d))
    # Equalities never leave, so they go first.
    equalities = violated & constraints.is_equality
    violated = jnp.where(jnp.any(equalities), equalities, violated)
    distances = jnp.where(
        violated, violations / positive_or(constraints.lengths, 1.0), -1
    )
    return jnp.where(jnp.any(violated), jnp.argmax(distances).astype(jnp.int32), -1)


def _iterate(constraints: _Constraints, state: _State) -> _State:
    entering, qr = state.entering, state.qr
    slack = constraints.slacks(state.d)[entering]
    column = constraints.normals[:, entering]
    # An equality is approached from the side on which it was first found.
    side = jnp.where(
        state.multipliers[entering] == 0, -slack, state.multipliers[entering]
    )
    sign = jnp.where(constraints.is_equality[entering], jnp.sign(side), 1)
    primal, dual = sign * qr.remainder(column), sign * qr.coefficients(column)
    independent = qr.is_independent(column, constraints.lengths)

    # The full step satisfies the constraint. A partial one takes a multiplier to zero.
    full = jnp.where(
        independent, jnp.maximum(-sign * slack, 0) / dot(primal, primal), jnp.inf
    )
    falling = ~constraints.is_equality & (
        dual * constraints.lengths > epsilon(dual) * constraints.lengths[entering]
    )
    limits = jnp.where(falling, jnp.maximum(state.multipliers, 0) / dual, jnp.inf)
    leaving = jnp.argmin(limits).astype(jnp.int32)

    noise = constraints.noise(state.d)
    implied = ~independent & (
        jnp.abs(slack)
        <= _IMPLIED_SAFETY * (noise[entering] + dot(jnp.abs(dual), noise))
    )
    implied = implied & (state.multipliers[entering] == 0)
    length = jnp.minimum(full, limits[leaving])
    moves = jnp.isfinite(length) & ~implied
    adds, length = moves & (length == full), jnp.where(moves, length, 0)
    drops = moves & ~adds

    d = state.d + jnp.where(independent, length, 0) * constraints.step(primal)
    multipliers = (state.multipliers - length * dual).at[entering].add(sign * length)
    multipliers = multipliers.at[leaving].multiply((~drops).astype(d.dtype))
    qr = only_if(adds, lambda: state.qr.with_column(entering, column), qr)
    qr = only_if(drops, lambda: state.qr.without_column(leaving), qr)
    # d is a sum of steps from the unconstrained minimum, which cancel if that is far
    # away. Projecting onto the active constraints removes the error that this leaves.
    d = d - constraints.step(qr.shortest(constraints.slacks(d)))

    settled = (state.implied & ~drops).at[entering].set(implied)
    following = jnp.where(
        drops, entering, _most_violated(constraints, d, qr.chosen | settled)
    )
    stuck = ~moves & ~implied
    return _State(d, multipliers, qr, following, settled, stuck, state.iterations + 1)


class GoldfarbIdnani(AbstractQPSolver):
    """Goldfarb and Idnani's dense dual QP solver, which allows dependent constraints.

    It needs no feasible start, but cannot use a warm one: each subproblem takes about
    one iteration for each active constraint and bound.

    **Arguments:**

    - `max_iter`: the most changes of the active set. Unset, it is three times the
        number of constraints and bounds.
    """

    max_iter: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)

    def solve(self, qp: QuadraticProgram) -> QPSolution:
        root, (matrix, values) = cholesky(qp.hessian.dense()), all_rows(qp)
        (k, n), normals = matrix.shape, solve_triangular(root, matrix.T, lower=True)
        constraints = _Constraints(
            matrix,
            values,
            jnp.pad(qp.rounding, (0, 2 * n)),
            jnp.arange(k) < qp.n_eq,
            root,
            normals,
            jnp.sqrt(jnp.sum(normals**2, axis=0)),
        )
        max_iter = self.max_iter or _ITERATIONS_PER_CONSTRAINT * k

        def unfinished(state: _State) -> Flag:
            spent = state.iterations >= max_iter
            return (state.entering >= 0) & ~state.inconsistent & ~spent

        d = -constraints.step(solve_triangular(root, qp.gradient, lower=True))
        qr, none = ColumnQR.empty(n, k, d.dtype), jnp.zeros(k, bool)
        first, zero = _most_violated(constraints, d, none), jnp.zeros((), jnp.int32)
        start = _State(
            d, jnp.zeros(k, d.dtype), qr, first, none, jnp.array(False), zero
        )
        final = jax.lax.while_loop(
            unfinished, lambda s: _iterate(constraints, s), start
        )
        converged = (final.entering < 0) & ~final.inconsistent
        return from_all_rows(
            qp, final.d, final.multipliers, converged, final.iterations + 1
        )
