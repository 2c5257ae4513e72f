"""Where each flat keyword lives in `SLSQPConfig`."""

import difflib
from collections.abc import Iterable
from typing import Any, NoReturn

from .._common.config import SLSQPConfig

FLAT_KEYWORDS: dict[str, tuple[str, str]] = {
    "rtol": ("tolerance", "rtol"),
    "atol": ("tolerance", "atol"),
    "max_steps": ("tolerance", "max_steps"),
    "min_steps": ("tolerance", "min_steps"),
    "stagnation_tol": ("tolerance", "stagnation_tol"),
    "divergence_factor": ("tolerance", "divergence_factor"),
    "divergence_patience": ("tolerance", "divergence_patience"),
    "lbfgs_memory": ("lbfgs", "memory"),
    "damping_threshold": ("lbfgs", "damping_threshold"),
    "lbfgs_diag_floor": ("lbfgs", "diag_floor"),
    "lbfgs_diag_ceil": ("lbfgs", "diag_ceil"),
    "line_search_max_steps": ("line_search", "max_steps"),
    "armijo_c1": ("line_search", "armijo_c1"),
    "ls_failure_patience": ("line_search", "failure_patience"),
    "qp_max_iter": ("qp", "max_iter"),
    "qp_max_cg_iter": ("qp", "max_cg_iter"),
    "qp_failure_patience": ("qp", "failure_patience"),
    "zero_step_patience": ("qp", "zero_step_patience"),
    "qp_ping_pong_threshold": ("qp", "ping_pong_threshold"),
    "mult_drop_floor": ("qp", "mult_drop_floor"),
    "cg_regularization": ("qp", "cg_regularization"),
    "use_exact_hvp_in_qp": ("qp", "use_exact_hvp"),
    "proximal_tau": ("proximal", "tau"),
    "proximal_mu_min": ("proximal", "mu_min"),
    "proximal_mu_max": ("proximal", "mu_max"),
    "use_preconditioner": ("preconditioner", "enabled"),
    "preconditioner_type": ("preconditioner", "type"),
    "diagonal_n_probes": ("preconditioner", "diagonal_n_probes"),
    "active_set_method": ("lpeca", "method"),
    "lpeca_sigma": ("lpeca", "sigma"),
    "lpeca_beta": ("lpeca", "beta"),
    "lpeca_use_lp": ("lpeca", "use_lp"),
    "lpeca_trust_threshold": ("lpeca", "trust_threshold"),
    "lpeca_warmup_steps": ("lpeca", "warmup_steps"),
    "lpeca_predict_bounds": ("lpeca", "predict_bounds"),
    "adaptive_cg_tol": ("adaptive_cg", "enabled"),
    "use_inexact_stationarity": ("adaptive_cg", "use_inexact_stationarity"),
}


def refuse_keywords(given: dict[str, Any], accepted: Iterable[str]) -> NoReturn:
    """Raise a `TypeError` that says where each keyword of `given` belongs."""
    default, lines = SLSQPConfig(), []
    for keyword, value in given.items():
        if keyword in FLAT_KEYWORDS:
            group, field = FLAT_KEYWORDS[keyword]
            kind = type(getattr(default, group)).__name__
            advice = f"Pass `config=SLSQPConfig({group}={kind}({field}={value!r}))`."
        elif keyword in vars(default):
            advice = f"Pass `config=SLSQPConfig({keyword}=...)`."
        elif close := difflib.get_close_matches(keyword, [*accepted, *FLAT_KEYWORDS]):
            advice = f"Did you mean `{close[0]}`?"
        else:
            advice = "See `help(SLSQP)` for those it takes."
        lines.append(f"`SLSQP` takes no keyword `{keyword}`. {advice}")
    raise TypeError("\n".join(lines))
