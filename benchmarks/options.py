"""Each inner solver with each Hessian, and each LPEC-A method, on six problems.

    python benchmarks/options.py                # HS71, and the large ones at n = 5,000
    python benchmarks/options.py --only exact   # the rows with this in their name

A cell holds milliseconds, compilation apart, then steps and linear systems solved.
"""

import argparse
import functools

import jax
from timing import compiled, print_header, print_row, timed
from verdict import Judge
from workloads import LARGE, Problem, hs71

import slsqp_jax as sj

EXACT = sj.SLSQPConfig(qp=sj.QPConfig(use_exact_hvp=True))
INNER = (sj.ProjectedCGCholesky, sj.ProjectedCGCraig, sj.MinresQLPSolver)


def lpeca(method: str, use_lp: bool = False) -> dict:
    return dict(config=sj.SLSQPConfig(lpeca=sj.LPECAConfig(method, use_lp=use_lp)))


OPTIONS = {"default": {}}
for kind in (*INNER, sj.HRInexactSTCG):
    OPTIONS[kind.__name__] = dict(inner_solver=kind())
    OPTIONS[f"{kind.__name__}, exact"] = dict(inner_solver=kind(), config=EXACT)
OPTIONS["lpeca_init"] = lpeca("lpeca_init")
OPTIONS["lpeca"] = lpeca("lpeca")
OPTIONS["lpeca_init, LP"] = lpeca("lpeca_init", use_lp=True)


def summary(problem: Problem, keywords: dict, x0: jax.Array) -> tuple:
    sol = problem.solve(x0, **keywords)
    systems = sj.get_diagnostics(sol.state).n_qp_iterations
    return sol.value, sj.is_successful(sol.result), sol.stats["num_steps"], systems


def cell(judge: Judge, keywords: dict) -> str:
    solve = functools.partial(summary, judge.problem, keywords)
    (x, claimed, steps, systems), seconds = timed(
        compiled(solve, judge.problem.x0)[0], 3
    )
    if not (claimed and judge(x)["solved"]):
        return "FAILED"
    return f"{float(f'{1e3 * seconds:.2g}'):g} ({steps}, {systems})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=5000)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    problems = {"hs71": hs71()} | {k: make(options.size) for k, make in LARGE.items()}
    judges = list(map(Judge, problems.values()))
    print_header("Option", *problems)
    for label, keywords in OPTIONS.items():
        if options.only in label:
            print_row(label, *(cell(judge, keywords) for judge in judges))
