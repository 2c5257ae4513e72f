"""Solving the elastic subproblem: block pivoting, with an interior point behind it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import Count, Flag, only_if, select
from .block_pivoting import BlockPivoting
from .interior_point import interior_point
from .problem import Pair, Subproblem, each
from .record import QPRecord


class Solved(eqx.Module):
    """A finite step inside the bounds, and multipliers of the right sign."""

    d: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    working_set: Pair
    converged: Flag
    finite: Flag
    record: QPRecord

    @property
    def free(self) -> Pair:
        return each(lambda side: side == 0, self.working_set)


class _Attempt(eqx.Module):
    z: Pair
    working_set: Pair
    converged: Flag
    record: QPRecord
    go_on: Flag


def _fall_back(qp: Subproblem, record: QPRecord, budget: Count) -> _Attempt:
    interior, yes = interior_point(qp, budget), jnp.array(True)
    iterations = record.iterations + interior.iterations
    return _Attempt(
        Pair.split(interior.z, qp.n),
        Pair.split(interior.working_set, qp.n),
        interior.converged,
        dataclasses.replace(record, iterations=iterations, used_fallback=yes),
        go_on=yes,
    )


def solve_subproblem(
    qp: Subproblem, working_set: Pair, pivoting: BlockPivoting
) -> Solved:
    """Pivot from a warm start. If that stalls, the interior-point method finds the
    working set, and pivoting resumes from it to land exactly on the limits."""
    no = jnp.array(False)

    # Both rounds share one loop body, so that each method is compiled once.
    def one_round(last: _Attempt) -> _Attempt:
        pivoted = pivoting.run(qp, last.working_set, last.record)
        first, record = ~last.record.used_fallback, pivoted.record
        answer = select(
            pivoted.converged | first,
            (pivoted.z, pivoted.working_set, pivoted.converged),
            (last.z, last.working_set, last.converged),
        )
        left = pivoting.config.max_iter - record.iterations
        # The fallback would meet the same rounding error as an exact inner solver did.
        stalled = (pivoted.wrong > 0) | (record.inner_failures > 0)
        left = jnp.where(first & stalled & ~pivoted.converged, left, 0)
        return only_if(
            left > 0,
            lambda: _fall_back(qp, record, left),
            _Attempt(*answer, record, go_on=no),
        )

    start = _Attempt(qp.origin(), working_set, no, QPRecord.empty(qp.energy.dtype), ~no)
    final = jax.lax.while_loop(lambda attempt: attempt.go_on, one_round, start)
    finite = jnp.isfinite(jnp.sum(final.z.variables) + jnp.sum(final.z.rows))
    d, multipliers = qp.clip(select(finite, final.z, qp.origin()))
    converged = final.converged & finite
    return Solved(d, multipliers, final.working_set, converged, finite, final.record)
