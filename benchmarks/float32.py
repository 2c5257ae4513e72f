"""How many Hock-Schittkowski problems that are solved in float64 are in float32 too.

    python benchmarks/float32.py

A float32 solve counts if it ends `successful` within 1e-3 of the float64 objective,
relative to max(1, |f|). The float64 results are those that `cutest.py` stored, and
any that are missing are found first.
"""

import argparse
import re
from pathlib import Path

import jax
from cutest import append, measure, read
from cutest_problems import INDEX, load
from tqdm import tqdm
from verdict import Judge

from slsqp_jax import is_successful


def agrees(name: str, f: float) -> bool:
    with jax.enable_x64(False):
        problem = load(name)
        sol = jax.jit(problem.solve)(problem.x0)
        close = abs(float(sol.stats["objective"]) - f) <= 1e-3 * max(1, abs(f))
        return close and bool(is_successful(sol.result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).with_name("results") / "small-None.jsonl"
    parser.add_argument("--rows", type=Path, default=default, help="float64 results")
    path = parser.parse_args().rows
    path.parent.mkdir(parents=True, exist_ok=True)
    outcomes = {}
    for name in tqdm([name for name in INDEX if re.fullmatch(r"HS\d+", name)]):
        if (name, "slsqp_jax") not in read(path):
            append(path, name, "slsqp_jax", measure(Judge(load(name)), "slsqp_jax"))
        if (row := read(path)[name, "slsqp_jax"])["solved"]:
            outcomes[name] = agrees(name, row["f"])
    print(f"{sum(outcomes.values())} of {len(outcomes)}. The others:")
    print(*(name for name, agreed in outcomes.items() if not agreed))


if __name__ == "__main__":
    main()
