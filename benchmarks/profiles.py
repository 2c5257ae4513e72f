"""Dolan and Moré's performance profiles."""

from pathlib import Path

import numpy as np


def draw_profiles(
    rows: dict[tuple[str, str], dict], solvers: list[str], path: Path
) -> None:
    """The share of problems that each solver solves within a factor of the best."""
    from matplotlib.figure import Figure

    names = sorted({name for name, _ in rows})
    figure = Figure(figsize=(10, 4), layout="constrained")
    titles = {"seconds": "Time, compilation apart", "evaluations": "Evaluations"}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        cost = np.array([[rows[n, s].get(key, np.inf) for n in names] for s in solvers])
        with np.errstate(invalid="ignore"):
            ratios = cost / cost.min(axis=0)
        factors = np.geomspace(1, np.max(ratios[np.isfinite(ratios)], initial=2), 400)
        for solver, mine in zip(solvers, ratios, strict=True):
            axes.semilogx(factors, (mine <= factors[:, None]).mean(1), label=solver)
        axes.set(title=title, xlabel="factor of the best solver", ylim=(0, 1))
        axes.set_ylabel(f"share of {len(names)} problems solved")
        axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=100)
    print(f"The profiles are in {path}.")
