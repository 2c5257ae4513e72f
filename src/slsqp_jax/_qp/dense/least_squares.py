"""The subproblem as a least-squares problem, which gives SLSQP its name."""

import jax.numpy as jnp

from ..._linalg.lapack import cholesky, solve_triangular
from ..._linalg.lsei import constrained_least_squares
from ..._linalg.nnls import ITERATIONS_PER_VARIABLE
from ..base import (
    AbstractQPSolver,
    QPSolution,
    QuadraticProgram,
    all_rows,
    from_all_rows,
)


class LeastSquaresQP(AbstractQPSolver):
    """Kraft's QP solver. With B = L L' it minimises |L'd + L^-1 g|, through LSEI, LDP
    and NNLS. It is dense, and needs independent equalities."""

    def solve(self, qp: QuadraticProgram) -> QPSolution:
        (a, c), m_eq = all_rows(qp), qp.n_eq
        root = cholesky(qp.hessian.dense())
        target = -solve_triangular(root, qp.gradient, lower=True)
        max_iter = ITERATIONS_PER_VARIABLE * len(a)
        answer = constrained_least_squares(
            root.T, target, a[:m_eq], -c[:m_eq], a[m_eq:], -c[m_eq:], max_iter
        )
        multipliers = jnp.concatenate([answer.multipliers_eq, answer.multipliers_ineq])
        converged = answer.finished & answer.feasible & answer.regular
        return from_all_rows(
            qp, answer.x, multipliers, converged, answer.iterations + 1
        )
