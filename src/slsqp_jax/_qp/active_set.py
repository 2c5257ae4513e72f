"""The default QP solver: block pivoting, with an interior-point method behind it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Count, Flag, Scalar, count, select
from .._config import QPConfig
from .._inner.base import InnerSolveResult, WorkingSetSystem
from .block_pivoting import block_pivoting
from .interior_point import interior_point
from .record import QPRecord
from .subproblem import Subproblem, WorkingSet


class QPSolution(eqx.Module):
    """A finite step inside the bounds, and multipliers of the right sign."""

    d: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    working_set: WorkingSet
    converged: Flag
    finite: Flag
    record: QPRecord


class _Attempt(eqx.Module):
    z: Float[Array, " z"]
    working_set: WorkingSet
    converged: Flag
    record: QPRecord
    rounds: Count


class ActiveSetQP(eqx.Module):
    """Pivots from a warm start. If that stalls, the interior-point method finds the
    working set, and pivoting resumes from it to land exactly on the limits."""

    config: QPConfig = eqx.field(static=True)
    expand: bool = eqx.field(static=True, default=True)

    def solve(
        self,
        qp: Subproblem,
        working_set: WorkingSet,
        inner: Callable[[WorkingSetSystem], InnerSolveResult],
        share: float | Scalar = 1e-4,
    ) -> QPSolution:
        """`inner` solves each linear system, leaving at most `share` of its residual."""

        # Both rounds share one loop body, so that each method is compiled once.
        def one_round(last: _Attempt) -> _Attempt:
            pivoted = block_pivoting(
                qp,
                last.working_set,
                last.record,
                inner,
                self.config,
                self.expand,
                share,
            )
            record = pivoted.record
            left = self.config.max_iter - record.iterations
            fall_back = ~pivoted.converged & (last.rounds == 0) & (left > 0)
            interior = interior_point(qp, jnp.where(fall_back, left, 0))
            threshold = self.config.ping_pong_threshold or self.config.max_iter
            record = dataclasses.replace(
                record,
                iterations=record.iterations + interior.iterations,
                used_fallback=record.used_fallback | fall_back,
                ping_ponged=record.ping_ponged | (pivoted.ping_pongs >= threshold),
            )
            ours = (pivoted.z, pivoted.working_set, pivoted.converged)
            theirs = (interior.z, interior.working_set, interior.converged)
            earlier = (last.z, last.working_set, last.converged)
            keep_earlier = ~pivoted.converged & (last.rounds > 0)
            answer = select(fall_back, theirs, select(keep_earlier, earlier, ours))
            return _Attempt(*answer, record, last.rounds + 1 + count(~fall_back))

        record, zero = QPRecord.empty(qp.unit.dtype), jnp.zeros((), jnp.int32)
        start = _Attempt(qp.origin(), working_set, jnp.array(False), record, zero)
        final = jax.lax.while_loop(lambda attempt: attempt.rounds < 2, one_round, start)
        finite = jnp.isfinite(jnp.sum(final.z))
        z = jnp.clip(jnp.where(finite, final.z, qp.origin()), qp.lower, qp.upper)
        return QPSolution(
            z[: qp.n],
            z[qp.n :],
            final.working_set,
            final.converged & finite,
            finite,
            final.record,
        )
