"""How closely `SLSQP.kraft` follows SciPy on the Hock-Schittkowski problems.

    python benchmarks/kraft.py            # all that SciPy solves
    python benchmarks/kraft.py HS13 HS71

Two solves match if their first five iterates agree to 1e-6, relative to max(1, |x|),
and their step counts are within one. To show how much of a difference is rounding,
SciPy is also compared with itself, given derivatives that differ in the last digit.
"""

import argparse
import re
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.optimize
from cutest_problems import INDEX, load
from cutest_solvers import MAX_STEPS
from timing import print_header, print_row
from verdict import Judge
from workloads import Problem

from slsqp_jax import SLSQP


class Path(NamedTuple):
    """The points visited after the start, and the count that the solver reports."""

    points: list[np.ndarray]
    steps: int

    def gap(self, other: "Path") -> float:
        """The largest difference in five iterates. A solve that has ended stays put."""
        a, b = (np.array((p.points + p.points[-1:] * 4)[:5]) for p in (self, other))
        return float(np.max(np.abs(a - b) / np.maximum(np.abs(a), 1)))

    def matches(self, other: "Path") -> bool:
        return self.gap(other) <= 1e-6 and abs(self.steps - other.steps) <= 1


def our_path(problem: Problem) -> Path:
    solver = problem.solver(SLSQP.kraft)
    fixed = dict(fn=lambda x, _: (problem.f(x), None), args=None, options={})
    fixed |= dict(tags=frozenset())
    x, shapes = jax.numpy.asarray(problem.x0), dict(f_struct=None, aux_struct=None)
    state = eqx.filter_jit(solver.init)(y=x, **shapes, **fixed)
    step, points = eqx.filter_jit(solver.step), []
    while (
        len(points) < MAX_STEPS and not solver.terminate(y=x, state=state, **fixed)[0]
    ):
        x, state, _ = step(y=x, state=state, **fixed)
        points.append(np.asarray(x))
    return Path(points or [problem.x0], len(points))


def scipy_path(judge: Judge, disturb: Callable = np.array) -> Path:
    # SciPy's callback sees trial points. Its gradients are taken at the iterates.
    points = []

    def gradient(x: np.ndarray) -> np.ndarray:
        points.append(x.copy())
        return disturb(judge.grad(x))

    sides = (("eq", judge.eq, judge.eq_jac), ("ineq", judge.ineq, judge.ineq_jac))
    result = scipy.optimize.minimize(
        lambda x: float(judge.f(x)),
        judge.problem.x0,
        jac=gradient,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(judge.lower, judge.upper),
        constraints=[
            dict(type=kind, fun=fun, jac=lambda x, jac=jac: disturb(jac(x)))
            for kind, fun, jac in sides
            if getattr(judge.problem, kind)
        ],
        options=dict(maxiter=MAX_STEPS),
    )
    return Path([*points[1:], result.x], result.nit)


def last_digit(seed: int) -> Callable:
    rng, eps = np.random.default_rng(seed), np.finfo(float).eps
    return lambda a: np.array(a) * (1 + eps * rng.integers(-1, 2, np.shape(a)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    everything = [name for name in INDEX if re.fullmatch(r"HS\d+", name)]
    parser.add_argument("names", nargs="*", default=everything)
    print_header("No match", "Gap", "Steps", "SciPy's", "SciPy matches itself, of 10")
    tally = []
    for name in parser.parse_args().names:
        judge = Judge(load(name))
        theirs = scipy_path(judge)
        if not judge(theirs.points[-1])["solved"]:
            continue
        ours = our_path(judge.problem)
        itself = sum(
            theirs.matches(scipy_path(judge, last_digit(i))) for i in range(10)
        )
        tally.append((theirs.matches(ours), theirs.gap(ours) <= 1e-6, itself / 10))
        if not tally[-1][0]:
            print_row(name, theirs.gap(ours), ours.steps, theirs.steps, itself)
        jax.clear_caches()
    both, iterates, itself = np.sum(tally, axis=0)
    print(f"\n{both:.0f} of {len(tally)} match, and {iterates:.0f} in their iterates.")
    print(f"SciPy matches itself on {itself:.1f}, on average.")


if __name__ == "__main__":
    main()
