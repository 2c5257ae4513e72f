"""One aligned line for each step."""

import jax
from jaxtyping import Array

# Heading, key, width and format.
_COLUMNS = (
    ("step", "step", 4, "d"),
    ("objective", "objective", 16, ".8e"),
    ("violation", "violation", 9, ".2e"),
    ("|grad L|", "stationarity", 9, ".2e"),
    ("|proj g|", "min_projected_grad_norm", 9, ".2e"),
    ("d merit", "merit_change", 9, ".1e"),
    ("alpha", "last_step_size", 8, ".1e"),
    ("trials", "function_evaluations", 6, "d"),
    ("QP", "n_qp_iterations", 3, "d"),
    ("fix#", "n_bound_fix_solves", 4, "d"),
    ("#fix", "max_bound_fixed", 7, "d"),
    ("s.y", "curvature", 9, ".1e"),
    ("cos", "cosine", 5, ".2f"),
    ("LS tail", "tail_ls_failures", 7, "d"),
)
_NOTES = {
    "n_restoration_steps": "restoring",
    "elastic": "elastic",
    "n_qp_fallbacks": "fallback",
    "n_qp_ping_pong": "ping-pong",
    "n_qp_budget_exhausted": "QP-limit",
    "n_second_order_corrections": "corrected",
    "n_lbfgs_skips": "skip",
    "n_hessian_resets": "reset",
}


def _print_row(figures: dict) -> None:
    if figures["step"] == 1:
        print(*(f"{heading:>{width}}" for heading, _, width, _ in _COLUMNS), "notes")
    cells = (f"{figures[key].item():{width}{form}}" for _, key, width, form in _COLUMNS)
    print(*cells, *(note for key, note in _NOTES.items() if figures[key]), flush=True)


def print_step(figures: dict[str, Array]) -> None:
    keys = (*(key for _, key, _, _ in _COLUMNS), *_NOTES)
    jax.debug.callback(_print_row, {key: figures[key] for key in keys})
