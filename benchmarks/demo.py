"""Allocate a long-only portfolio of 50,000 assets, and show what was found."""

import time

import jax
import numpy as np
from workloads import long_only

from slsqp_jax import RESULTS, is_successful

N = 50_000


def main() -> None:
    problem = long_only(N)
    print(f"{N:,} assets, 10 risk factors, a budget and 10 sector caps.")
    start = time.perf_counter()
    solve = jax.jit(problem.solve).lower(problem.x0).compile()
    compiled = time.perf_counter()
    sol = jax.block_until_ready(solve(problem.x0))
    solved = time.perf_counter()

    weights, stats = np.asarray(sol.value), sol.stats
    if not is_successful(sol.result):
        raise SystemExit(RESULTS[stats["slsqp_result"]])
    at_cap = np.isclose(weights, problem.upper, rtol=1e-9, atol=0)
    print(f"Compiled in {compiled - start:.1f} s.")
    print(f"Solved in {solved - compiled:.2f} s and {stats['num_steps']} steps.")
    print(f"\nRisk less return  {stats['objective']:.8f}")
    print(f"Total weight      {weights.sum():.8f}")
    print(f"Assets held       {np.sum(weights > 0):,} ({at_cap.sum():,} at their cap)")
    print(f"Sectors capped    {np.count_nonzero(stats['multipliers_ineq'])}")
    print("\nKKT residuals")
    for name in ("stationarity", "feasibility", "complementarity"):
        print(f"  {name:16}{stats[name]:.1e}")


if __name__ == "__main__":
    main()
