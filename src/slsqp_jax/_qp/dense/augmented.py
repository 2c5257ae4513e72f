"""Powell's remedy for inconsistent linearisations: one more variable."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._common.arrays import Count, Flag, Scalar
from ..._common.checks import check_count, check_number
from ..._linalg.matrices import DenseSymmetric, Jacobian
from ..._problem.problem import violation
from ..base import AbstractQPSolver, QPSolution, QuadraticProgram


class AugmentedQP(AbstractQPSolver):
    """Lets a QP solver cope with linearised constraints that have no common point.

    If `solver` fails, each violated constraint may keep a share eta of its violation,
    at a cost of weight eta^2 / 2. With eta = 1, the step d = 0 is feasible. The
    defaults are those of OpenSQP.

    **Arguments:**

    - `solver`: the QP solver, such as `GoldfarbIdnani()`.
    - `weight`: the first weight.
    - `growth`: the factor by which it is raised, up to `max_weight`.
    - `patience`: it is raised after this many inconsistent steps in a row, if not
        `None`.
    - `retries`: it is raised this many times if the relaxed problem fails too.
    - `split_equalities`: whether an equality becomes two inequalities, of which only
        the violated one is relaxed. Otherwise all must shrink by exactly the same
        share.
    """

    solver: AbstractQPSolver
    weight: float = eqx.field(static=True, default=1e6)
    growth: float = eqx.field(static=True, default=10.0)
    max_weight: float = eqx.field(static=True, default=1e12)
    patience: int | None = eqx.field(static=True, default=25)
    retries: int = eqx.field(static=True, default=0)
    split_equalities: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if not isinstance(self.solver, AbstractQPSolver):
            raise TypeError(
                "`solver` must be a QP solver, such as `GoldfarbIdnani()`, not "
                f"{self.solver!r}."
            )
        for name in ("weight", "growth", "max_weight"):
            check_number(name, getattr(self, name), positive=True)
        if self.max_weight < self.weight:
            raise ValueError("`weight` must not exceed `max_weight`. Raise that too.")
        if self.patience is not None:
            check_count("patience", self.patience)
        check_count("retries", self.retries, least=0)

    def solve(self, qp: QuadraticProgram) -> QPSolution:
        dtype, n, m = qp.gradient.dtype, qp.gradient.size, qp.values.size
        earlier_raises = (
            0 if self.patience is None else qp.relaxed_steps // self.patience
        )

        def unfinished(carry: tuple[Count, QPSolution]) -> Flag:
            return ~carry[1].converged & (carry[0] < 2 + self.retries)

        # The first try holds eta at zero, so that the solver is compiled only once.
        def attempt(carry: tuple[Count, QPSolution]) -> tuple[Count, QPSolution]:
            tries, last = carry
            raises = (jnp.maximum(tries - 1, 0) + earlier_raises).astype(dtype)
            weight = jnp.minimum(self.weight * self.growth**raises, self.max_weight)
            found = self.solver.solve(self._augment(qp, weight, tries > 0))
            # A split equality has the difference of its two halves' multipliers.
            mirrored = found.multipliers[m:]
            return tries + 1, QPSolution(
                found.d[:n],
                found.multipliers[:m].at[: mirrored.size].add(-mirrored),
                found.converged,
                last.iterations + found.iterations,
                jnp.clip(found.d[n], 0, 1),
            )

        d, multipliers = jnp.zeros(n, dtype), jnp.zeros(m, dtype)
        start = jnp.zeros((), jnp.int32), QPSolution(d, multipliers, False, 0, d[0])
        return jax.lax.while_loop(unfinished, attempt, start)[1]

    def _augment(
        self, qp: QuadraticProgram, weight: Scalar, relaxing: Flag
    ) -> QuadraticProgram:
        matrix, values = qp.jacobian.dense(), qp.values
        rounding, m_eq = qp.rounding, qp.n_eq
        if self.split_equalities:
            matrix, values = (jnp.concatenate([a, -a[:m_eq]]) for a in (matrix, values))
            rounding, m_eq = jnp.concatenate([rounding, rounding[:m_eq]]), 0
        violated = violation(values, jnp.arange(values.size) < m_eq)
        hessian = jnp.pad(qp.hessian.dense(), (0, 1)).at[-1, -1].set(weight)
        return QuadraticProgram(
            DenseSymmetric(hessian),
            jnp.pad(qp.gradient, (0, 1)),
            Jacobian(jnp.column_stack([matrix, jnp.where(relaxing, -violated, 0)])),
            values,
            jnp.pad(qp.lower, (0, 1)),
            jnp.append(qp.upper, relaxing.astype(values.dtype)),
            m_eq,
            rounding,
            qp.relaxed_steps,
        )
