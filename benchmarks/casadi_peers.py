"""The workloads as CasADi graphs, so that the peers run with no Python in the loop."""

from collections.abc import Callable

import casadi as ca
import numpy as np
import scipy.sparse
import workloads


def _sector_sums(x: ca.MX, sector: np.ndarray, count: int) -> ca.MX:
    n = sector.size
    members = scipy.sparse.csc_matrix((np.ones(n), (sector, np.arange(n))), (count, n))
    return ca.DM(members) @ x


def _large_model(name: str, n: int, seed: int) -> tuple[ca.MX, ...]:
    """Variables, objective, equalities and inequalities, from the workload's draws."""
    rng, x = np.random.default_rng(seed), ca.MX.sym("x", n)
    if name == "weighted":
        target = np.where(np.arange(n) < 4, -2.0, 1.0)
        f = ca.dot(rng.uniform(1, 10, n), (x - target) ** 2)
        return x, f, ca.sum1(x) - n, x[:4]
    if name == "sectors":
        sector = rng.integers(0, 20, n)
        risk, gain = rng.uniform(0.05, 0.5, n) ** 2, rng.uniform(0.01, 0.15, n)
        f = ca.dot(risk, x**2) - ca.dot(gain, x)
        return x, f, ca.sum1(x) - 1, 0.15 - _sector_sums(x, sector, 20)
    if name == "entropy":
        moments = ca.DM(rng.normal(size=(8, n))) @ x / n
        eq = ca.vertcat(moments - 0.25, ca.sum1(x) / n - 1)
        return x, ca.dot(x, ca.log(x)) / n, eq, ca.MX(0, 1)
    if name == "valley":
        f = 2 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(x - rng.uniform(0, 1.2, n))
        return x, f, ca.sum1(ca.sin(x)) / n - 0.35, 0.14 - ca.sumsqr(x) / n
    # The factor exposures of long_only become variables, to keep its Hessian diagonal.
    loadings, risk = 0.1 * rng.normal(0.3, 1, (10, n)), rng.uniform(0.1, 0.4, n) ** 2
    gain = rng.normal(0.06, 0.03, n) + 0.1 * loadings.sum(0)
    sector, exposure = rng.integers(0, 10, n), ca.MX.sym("exposure", 10)
    f = 5 * ca.sumsqr(exposure) + ca.dot(0.02 * n * risk, x**2) - ca.dot(gain, x)
    eq = ca.vertcat(ca.sum1(x) - 1, ca.DM(loadings) @ x - exposure)
    ineq = np.linspace(0.06, 0.2, 10) - _sector_sums(x, sector, 10)
    return ca.vertcat(x, exposure), f, eq, ineq


def ipopt(name: str, n: int, seed: int) -> Callable[[], np.ndarray]:
    """IPOPT with exact sparse first and second derivatives. It returns x."""
    problem = workloads.LARGE[name](n, seed)
    x, f, eq, ineq = _large_model(name, n, seed)
    options = dict(print_level=0, sb="yes", tol=1e-8, bound_relax_factor=0.0)
    # Unscaled, the barrier on 2n bounds leaves this objective 0.1% short.
    options["obj_scaling_factor"] = n if name == "long_only" else 1
    model = dict(x=x, f=f, g=ca.vertcat(eq, ineq))
    solver = ca.nlpsol("peer", "ipopt", model, dict(print_time=False, ipopt=options))
    extra, (lower, upper) = x.numel() - n, problem.box
    limits = dict(
        x0=np.append(problem.x0, np.zeros(extra)),
        lbx=np.append(lower, [-np.inf] * extra),
        ubx=np.append(upper, [np.inf] * extra),
        lbg=0,
        ubg=[0] * eq.numel() + [np.inf] * ineq.numel(),
    )
    return lambda: np.array(solver(**limits)["x"]).ravel()[:n]


def _batched_model(name: str, x: ca.SX, p: ca.SX) -> tuple[ca.SX, list, list]:
    if name == "hs71":
        f = x[0] * x[3] * ca.sum1(x[:3]) + x[2]
        product = x[0] * x[1] * x[2] * x[3]
        return f, [ca.sumsqr(x) - 40 - 2 * p[0]], [product - 25 - 2 * p[1]]
    angle, speed, f, ineq = p[0], 0.5 * p[1], 0.1 * ca.sumsqr(x), []
    for k in range(20):
        speed += 0.2 * (x[k] - ca.sin(angle))
        angle += 0.2 * speed
        f += angle**2 + speed**2
        if k % 4 == 1:
            ineq.append(0.36 - speed**2)
    return f, [angle, speed], ineq


def sqp(name: str, parameters: np.ndarray) -> Callable[[], np.ndarray]:
    """CasADi's BFGS SQP on DAQP, over a batch on one core. It returns each f."""
    template = workloads.BATCHED[name](np.zeros(2))
    x, p = ca.SX.sym("x", template.x0.size), ca.SX.sym("p", 2)
    f, eq, ineq = _batched_model(name, x, p)
    quiet = ("header", "iteration", "status", "time")
    options = {f"print_{part}": False for part in quiet} | dict(
        error_on_fail=False,
        qpsol="daqp",
        qpsol_options=dict(error_on_fail=False),
        hessian_approximation="limited-memory",
        lbfgs_memory=100,
        max_iter=250,
    )
    model = dict(x=x, p=p, f=f, g=ca.vertcat(*eq, *ineq))
    mapped = ca.nlpsol("peer", "sqpmethod", model, options).map(len(parameters))
    limits = dict(x0=template.x0, lbx=template.lower, ubx=template.upper, lbg=0)
    limits["ubg"] = [0] * len(eq) + [np.inf] * len(ineq)
    return lambda: np.array(mapped(p=parameters.T, **limits)["f"]).ravel()
