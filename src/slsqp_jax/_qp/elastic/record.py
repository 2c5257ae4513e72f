"""What solving one subproblem took."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..._common.arrays import Count, Flag, Scalar, count
from ..._kkt.system import InnerSolveResult


class QPRecord(eqx.Module):
    iterations: Count
    bound_fix_solves: Count
    inner_failures: Count
    proj_refinements: Count
    proj_residual: Scalar
    projected_grad_norm: Scalar
    used_fallback: Flag
    ping_ponged: Flag

    @classmethod
    def empty(cls, dtype: Any) -> "QPRecord":
        zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
        residual, norm = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        return cls(zero, zero, zero, zero, residual, norm, no, no)

    def after_pass(self, inner: InnerSolveResult, moved_bounds: Flag) -> "QPRecord":
        changes = {
            "iterations": self.iterations + 1,
            "bound_fix_solves": self.bound_fix_solves + count(moved_bounds),
            "inner_failures": self.inner_failures + count(~inner.converged),
        }
        if inner.n_proj_refinements is not None:
            rounds = inner.n_proj_refinements.astype(jnp.int32)
            changes["proj_refinements"] = self.proj_refinements + rounds
        if inner.proj_residual is not None:
            changes["proj_residual"] = jnp.fmax(self.proj_residual, inner.proj_residual)
        if inner.projected_grad_norm is not None:
            changes["projected_grad_norm"] = inner.projected_grad_norm
        return dataclasses.replace(self, **changes)
