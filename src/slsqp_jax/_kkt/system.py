"""The contract between the active-set method and the solvers of its linear systems."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from .._common.arrays import Count, Flag, Scalar
from .._linalg.matrices import AbstractJacobian, AbstractSymmetric

Preconditioner = Callable[[Float[Array, " n"]], Float[Array, " n"]]


class PrimalDual(NamedTuple):
    """One entry for each variable, and one for each constraint. They are kept apart
    because XLA's fused concatenations of long vectors are many times slower than the
    arithmetic around them."""

    primal: Array
    dual: Array

    @classmethod
    def split(cls, z: Shaped[Array, " z"], n: int) -> "PrimalDual":
        return cls(z[:n], z[n:])

    def joined(self) -> Shaped[Array, " z"]:
        return jnp.concatenate(self)


def each(fn: Callable, *pairs: PrimalDual) -> PrimalDual:
    """`fn` on the primal parts, and on the dual parts."""
    return PrimalDual(*map(fn, *pairs))


class WorkingSetSystem(eqx.Module):
    """The optimality conditions of a QP on one working set.

    With B = `hessian`, A = `jacobian`, g = `gradient`, b = `rhs` and mu = `softness`,
    find the step d and the multipliers lam for which

        B d + g - A' lam = 0    on the `free` variables,    d = 0 on the others,
        A d + mu lam - b = 0    on the `active` rows,       lam = 0 on the others.

    B is reached through `hessian.mv`, and A through `jacobian.mv`, `jacobian.rmv` and
    `jacobian.gram`. `softness` is the dual regularisation. It is positive, so dependent
    rows leave the system solvable, and is near rounding level unless they are to be
    relaxed.
    """

    hessian: AbstractSymmetric
    jacobian: AbstractJacobian
    gradient: Float[Array, " n"]
    rhs: Float[Array, " m"]
    softness: Float[Array, " m"]
    free: Bool[Array, " n"]
    active: Bool[Array, " m"]


class InnerSolveResult(eqx.Module):
    """What an inner solver returns. The last three fields are optional.

    **Attributes:**

    - `d`: the step, zero on fixed variables.
    - `multipliers`: one for each row, zero on inactive rows.
    - `converged`: whether the solver met its own tolerance.
    - `projected_grad_norm`: the norm of the gradient in the null space of the rows.
    - `n_proj_refinements`: rounds spent moving `d` back onto the rows.
    - `proj_residual`: the norm of the rows' residual after those rounds.
    """

    d: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    converged: Flag
    projected_grad_norm: Scalar | None = None
    n_proj_refinements: Count | None = None
    proj_residual: Scalar | None = None


InnerSolve = Callable[[WorkingSetSystem], InnerSolveResult]


class AbstractInnerSolver(eqx.Module):
    """Solves a `WorkingSetSystem`. Subclass it and pass it as `inner_solver=`."""

    @abc.abstractmethod
    def solve(
        self,
        system: WorkingSetSystem,
        precond_fn: Preconditioner | None = None,
        adaptive_tol: Scalar | None = None,
    ) -> InnerSolveResult:
        """Solve `system`. Must be traceable.

        **Arguments:**

        - `system`: the equations.
        - `precond_fn`: a positive definite approximation of the inverse of B on the
            free variables, or `None`. It returns zero on the fixed ones.
        - `adaptive_tol`: a relative residual that is enough for this call, or `None`.
        """
