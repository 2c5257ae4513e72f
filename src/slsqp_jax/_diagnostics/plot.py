"""A picture of a solve's history."""

from typing import Any

import numpy as np
import optimistix as optx

from .._common.results import is_successful, name_of
from .report import on_host

# More lines than this would hide each other.
_MOST_MEMBERS = 50
# An objective that spans more than this factor gets a logarithmic axis. On a linear
# one, a steep start would press the rest of the curve into a thirtieth of the height.
_LOG_AXIS_RATIO = 30
# In inches: four panels across the width of a notebook.
_FIGURE_SIZE = (9, 5.5)
# A batch's lines are translucent so that overlaps show. The guides are fainter still.
_MEMBER_ALPHA, _GRID_ALPHA, _TOLERANCE_WIDTH = 0.5, 0.3, 0.8


def plot(sol: optx.Solution) -> Any:
    """Draw the history of a solve, and return the `matplotlib.figure.Figure`.

    It needs matplotlib, which comes with the `plot` extra. A batch is drawn with one
    line for each of up to 50 members, its failures first and dotted.

    **Arguments:**

    - `sol`: the solution of a solve by `SLSQP(history=True)`.
    """
    stats = on_host(sol, "plot").stats
    if "history" not in stats:
        raise ValueError("`sol` has no history. Solve with `SLSQP(history=True)`.")
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError(
            "`plot` needs matplotlib. In a checkout of slsqp-jax, run "
            '`pip install ".[plot]"`.'
        ) from error

    figure, grid = pyplot.subplots(
        2, 2, figsize=_FIGURE_SIZE, sharex=True, layout="constrained"
    )
    solved = np.ravel(is_successful(stats["slsqp_result"]))
    history = {k: v.reshape(solved.size, -1) for k, v in stats["history"].items()}
    for member in np.argsort(solved, kind="stable")[:_MOST_MEMBERS]:
        style = (
            dict(marker=".")
            if solved.size == 1
            else dict(alpha=_MEMBER_ALPHA, lw=1, ls="-" if solved[member] else ":")
        )
        _draw(grid.ravel(), {k: v[member] for k, v in history.items()}, style)

    objective, residuals, moves, working_set = grid.ravel()
    lines = residuals.lines[:2]
    if solved.size == 1:
        for colour, kind in (("C0", "stationarity"), ("C1", "feasibility")):
            residuals.axhline(
                stats[f"{kind}_tolerance"], color=colour, ls="--", lw=_TOLERANCE_WIDTH
            )
        title = f"{name_of(stats['slsqp_result'])} after {stats['num_steps']} steps"
    else:
        title = f"{solved.sum():,} of {solved.size:,} successful"
    figure.suptitle(title)
    residuals.legend(lines, ("stationarity", "violation"))
    objective.set_title("Objective")
    residuals.set_title(
        "Residuals" + (", and their tolerances" if solved.size == 1 else "")
    )
    moves.set(title="Step length", xlabel="step")
    working_set.set(title="Constraints and bounds in the working set", xlabel="step")
    for axis in (working_set.xaxis, working_set.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    for axes in grid.ravel():
        axes.grid(alpha=_GRID_ALPHA)
    f = history["objective"][np.isfinite(history["objective"])]
    if f.size and 0 < _LOG_AXIS_RATIO * f.min() < f.max():
        objective.set_yscale("log")
    elif f.size and 0 < _LOG_AXIS_RATIO * np.median(np.abs(f)) < np.ptp(f):
        objective.set_yscale("symlog", linthresh=np.median(np.abs(f)))
    return figure


def _draw(axes: np.ndarray, history: dict[str, np.ndarray], style: dict) -> None:
    def on_log_axis(panel: Any, key: str, colour: str) -> None:
        """An exact zero has no place on it, and leaves a gap."""
        values = np.where(history[key] > 0, history[key], np.nan)
        panel.plot(history["step"], values, color=colour, **style)
        if np.isfinite(values).any():
            panel.set_yscale("log")

    axes[0].plot(history["step"], history["objective"], color="C2", **style)
    on_log_axis(axes[1], "stationarity", "C0")
    on_log_axis(axes[1], "violation", "C1")
    on_log_axis(axes[2], "step_length", "C4")
    axes[3].step(
        history["step"], history["working_set_size"], where="mid", color="C5", **style
    )
