"""Judge a point from the problem alone, whatever its solver claims.

All norms are max norms.

    violation  the largest breach of a constraint or bound, over 1 + min(|x|, 1000)
    kkt        the largest stationarity or complementarity residual under the best
               sign-correct multipliers, over max(1, |grad f|)
    solved     violation <= 2e-6, and kkt <= 1e-4 or f within 1e-6 of a known optimum
    wrong      not solved even with those three tolerances 100 times looser

Reporting success at a wrong point is a false claim.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import lsq_linear
from workloads import Problem


def _with_jacobian(fn: Callable | None, x0: np.ndarray) -> tuple[Callable, Callable]:
    if fn is None:
        return lambda x: np.zeros(0), lambda x: np.zeros((0, x0.size))
    mode = jax.jacrev if jax.eval_shape(fn, x0).size < x0.size else jax.jacfwd
    return jax.jit(fn), jax.jit(mode(fn))


def _fit(matrix: np.ndarray, top: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Bounded least squares, against `top` followed by zeros."""
    rhs = np.append(top, np.zeros(len(matrix) - top.size))
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-12)
    return lsq_linear(matrix / norms, rhs, (floor, np.inf), "bvls", tol=1e-14).x / norms


class Judge:
    """Holds the compiled functions of a problem, which the peers call too."""

    def __init__(self, problem: Problem):
        self.problem, (self.lower, self.upper) = problem, problem.box
        self.f, self.grad = jax.jit(problem.f), jax.jit(jax.grad(problem.f))
        self.eq, self.eq_jac = _with_jacobian(problem.eq, problem.x0)
        self.ineq, self.ineq_jac = _with_jacobian(problem.ineq, problem.x0)

    def __call__(self, x: np.ndarray) -> dict:
        x = np.asarray(x, float)
        f, eq, ineq = float(self.f(x)), np.asarray(self.eq(x)), np.asarray(self.ineq(x))
        with np.errstate(invalid="ignore"):
            breaches = [np.abs(eq), -ineq, self.lower - x, x - self.upper, [0.0]]
        violation = np.concatenate(breaches).max() / (1 + min(np.abs(x).max(), 1e3))
        if not np.isfinite([f, violation, np.abs(x).max()]).all():
            return dict(f=None, solved=False, wrong=True)
        kkt = self._kkt(x, ineq) if violation <= 2e-4 else np.inf
        gaps = [abs(f - best) / max(1, abs(best)) for best in self.problem.optima]
        optimality = min(kkt / 1e-4, min(gaps, default=np.inf) / 1e-6)
        excess = max(violation / 2e-6, optimality)
        return dict(f=f, solved=bool(excess <= 1), wrong=bool(excess > 100))

    def _kkt(self, x: np.ndarray, ineq: np.ndarray) -> float:
        g, jac = np.asarray(self.grad(x)), np.vstack([self.eq_jac(x), self.ineq_jac(x)])
        if not all((np.abs(part) < 1e100).all() for part in (g, jac, ineq)):
            return np.inf
        m, m_eq = len(jac), len(jac) - ineq.size
        slack = np.append(np.zeros(m_eq), np.maximum(ineq, 0))
        floor = np.where(np.arange(m) < m_eq, -np.inf, 0)
        below, above = np.clip([x - self.lower, self.upper - x], 0, 1e8)

        def weights(r: np.ndarray) -> np.ndarray:
            # A bound at distance t takes the best multiplier z for (r - z)^2 + (t z)^2.
            t = np.where(r > 0, below, above)
            return t / np.hypot(1, t)

        def residual(multipliers: np.ndarray) -> float:
            r = g - jac.T @ multipliers
            return np.abs(np.append(weights(r) * r, slack * multipliers)).max()

        fits = [np.zeros(m)]
        if m and x.size <= 300:  # Fit the bounds' multipliers together with the others.
            eye, near = np.eye(x.size), (below < 1e8, above < 1e8)
            gaps = np.concatenate([slack, below[near[0]], above[near[1]]])
            normals = np.hstack([jac.T, eye[:, near[0]], -eye[:, near[1]]])
            floors = np.append(floor, np.zeros(gaps.size - m))
            fits = [_fit(np.vstack([normals, np.diag(gaps)]), g, floors)[:m]]
        elif m:  # Too many bounds for that: reweight until the signs settle.
            w = weights(above - below)
            for _ in range(12):
                fits.append(
                    _fit(np.vstack([(jac * w).T, np.diag(slack)]), w * g, floor)
                )
                w, last = weights(g - jac.T @ fits[-1]), w
                if np.array_equal(w, last):
                    break
        return min(map(residual, fits)) / max(1, np.abs(g).max())
