"""LPEC-A from start to finish, for constraints and bounds together."""

import math

import jax.numpy as jnp

from ..._common.checks import check_count, check_number
from .estimate import Linearisation, Multipliers, Prediction, proximity, threshold_test
from .linear_program import best_multipliers


def predict_working_set(
    point: Linearisation,
    multipliers: Multipliers,
    *,
    sigma: float = 0.9,
    beta: float | None = None,
    trust_threshold: float = 1.0,
    use_lp: bool = False,
    lp_lambda_bound: float = 1e6,
    lp_eps: float = 1e-6,
    lp_max_iter: int = 1000,
) -> Prediction:
    """Predict the active constraints and bounds, in O(mn) memory.

    The keywords are those of `slsqp_jax.lpeca.compute_lpeca_active_set`. Each finite
    bound counts as an inequality, both in the default `beta` and against the size cap.
    """
    check_number("sigma", sigma, positive=True, below=1)
    if beta is not None:
        check_number("beta", beta, positive=True)
    if trust_threshold != math.inf:
        check_number("trust_threshold", trust_threshold)
    check_number("lp_lambda_bound", lp_lambda_bound, positive=True)
    check_number("lp_eps", lp_eps, positive=True)
    check_count("lp_max_iter", lp_max_iter)

    rho_bar = proximity(point, multipliers)
    if use_lp:
        fitted = best_multipliers(point, lp_lambda_bound, lp_eps, lp_eps, lp_max_iter)
        # Any multipliers give a bound on the distance to the solution, and near it the
        # caller's can be more accurate than those of a first-order LP method.
        rho_bar = jnp.fmin(rho_bar, proximity(point, fitted))
    return threshold_test(point, rho_bar, sigma, beta, trust_threshold)
