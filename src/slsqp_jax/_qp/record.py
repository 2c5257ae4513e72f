"""What solving one subproblem took, for the diagnostics."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._common.arrays import Count, Flag, Scalar, count
from .._kkt.system import InnerSolveResult


class KrylovRecord(eqx.Module):
    """The optional fields of each `InnerSolveResult`, gathered."""

    proj_refinements: Count
    proj_residual: Scalar
    projected_grad_norm: Scalar

    @classmethod
    def empty(cls, dtype: Any) -> "KrylovRecord":
        zero = jnp.zeros((), dtype)
        return cls(jnp.zeros((), jnp.int32), zero, zero + jnp.inf)

    def add(self, inner: InnerSolveResult) -> "KrylovRecord":
        rounds, residual = inner.n_proj_refinements, inner.proj_residual
        norm = inner.projected_grad_norm
        return KrylovRecord(
            self.proj_refinements + (0 if rounds is None else rounds.astype(jnp.int32)),
            jnp.fmax(self.proj_residual, 0 if residual is None else residual),
            self.projected_grad_norm if norm is None else norm,
        )


class QPRecord(eqx.Module):
    """Counts of linear systems. A field is `None` if the settings rule it out."""

    iterations: Count
    bound_fix_solves: Count
    inner_failures: Count
    used_fallback: Flag
    exhausted: Flag
    ping_ponged: Flag | None
    krylov: KrylovRecord | None

    def add(self, inner: InnerSolveResult, moved_bounds: Flag) -> "QPRecord":
        return QPRecord(
            self.iterations + 1,
            self.bound_fix_solves + count(moved_bounds),
            self.inner_failures + count(~inner.converged),
            self.used_fallback,
            self.exhausted,
            self.ping_ponged,
            None if self.krylov is None else self.krylov.add(inner),
        )
