"""What the solver asks of a QP solver."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag
from .._linalg.matrices import Explicit, Jacobian


class QuadraticProgram(eqx.Module):
    """Minimise 1/2 d'Bd + g'd subject to A d + c = 0 on the first `n_eq` rows,
    A d + c >= 0 on the rest, and lower <= d <= upper.

    **Attributes:**

    - `hessian`: B, which is positive definite. Use `hessian.mv(v)` or
        `hessian.dense()`.
    - `gradient`: g.
    - `jacobian`: A. Use `jacobian.mv(v)`, `jacobian.rmv(w)` or `jacobian.matrix`.
    - `values`: c.
    - `lower`, `upper`: infinite where there is no bound. Zero lies between them.
    - `n_eq`: the number of equalities.
    - `rounding`: the rounding error in each of `values`.
    - `relaxed_steps`: how many subproblems in a row before this were inconsistent.

    The other fields are private.
    """

    hessian: Explicit
    gradient: Float[Array, " n"]
    jacobian: Jacobian
    values: Float[Array, " m"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    n_eq: int = eqx.field(static=True)
    rounding: Float[Array, " m"]
    relaxed_steps: Count

    # What only the default solver can use.
    hints: Any = None


class QPSolution(eqx.Module):
    """What a QP solver returns. The first three fields are required.

    **Attributes:**

    - `d`: the step. The solver clips it into the bounds, and drops it if not finite.
    - `multipliers`: one for each row, for L = f - multipliers . c. Those of inactive
        rows must be exactly zero.
    - `converged`: whether `d` solves the program, or its relaxation.
    - `iterations`: the work done, for the diagnostics.
    - `relaxation`: the share of their violation that inconsistent rows were let keep.

    The other fields are private.
    """

    d: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    converged: Flag = eqx.field(converter=jnp.asarray)
    iterations: Count = eqx.field(
        default=1, converter=lambda n: jnp.asarray(n, jnp.int32)
    )
    relaxation: Float[Array, ""] | float = 0.0

    # What only the default solver can tell.
    details: Any = None


class AbstractQPSolver(eqx.Module):
    """Solves each step's `QuadraticProgram`. Subclass it and pass it as `qp_solver=`.

    It need not cope with inconsistent constraints: report `converged=False`, and wrap
    it in `AugmentedQP`.
    """

    @abc.abstractmethod
    def solve(self, qp: QuadraticProgram) -> QPSolution:
        """Solve `qp`. Must be traceable."""


def all_rows(qp: QuadraticProgram) -> tuple[Float[Array, "k n"], Float[Array, " k"]]:
    """A and c, and then the lower and upper bounds as rows, for the dense solvers.
    Each inequality is loosened by its rounding, which could make it inconsistent."""
    eye = jnp.eye(qp.gradient.size, dtype=qp.gradient.dtype)
    values = qp.values.at[qp.n_eq :].add(qp.rounding[qp.n_eq :])
    return (
        jnp.concatenate([qp.jacobian.matrix, eye, -eye]),
        jnp.concatenate([values, -qp.lower, qp.upper]),
    )


def from_all_rows(
    qp: QuadraticProgram,
    d: Float[Array, " n"],
    multipliers: Float[Array, " k"],
    converged: Flag,
    iterations: Count,
) -> QPSolution:
    """The solution, from multipliers on `all_rows`, and exactly on its active
    bounds."""
    m = qp.values.size
    at_lower, at_upper = jnp.split(multipliers[m:] > 0, 2)
    d = jnp.where(at_lower, qp.lower, jnp.where(at_upper, qp.upper, d))
    converged = converged & jnp.isfinite(jnp.sum(d) + jnp.sum(multipliers))
    return QPSolution(d, multipliers[:m], converged, iterations)
