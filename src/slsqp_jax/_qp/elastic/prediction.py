"""Starting the active-set method from LPEC-A's prediction."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import Count, Flag, count, select
from ..._common.config import LPECAConfig
from ..._kkt.system import PrimalDual
from ..._problem.problem import Point, Problem
from ..lpeca import estimate
from ..lpeca.predict import predict_working_set
from ..working_set import working_set_of


class PredictionRecord(eqx.Module):
    bypassed: Flag
    capped: Flag
    bounds_prefixed: Count


def starting_set(
    config: LPECAConfig,
    problem: Problem,
    point: Point,
    multipliers: Float[Array, " m"],
    last: PrimalDual,
    steps: Count,
) -> tuple[PrimalDual, PredictionRecord | None]:
    """The predicted working set if it can be trusted, and the `last` one if not."""
    if config.method == "expand":
        return last, None
    side = last.primal
    gradient = point.lagrangian_gradient(multipliers)
    prediction = predict_working_set(
        estimate.Linearisation(
            point.gradient,
            point.jacobian,
            point.c,
            point.x - problem.lower,
            problem.upper - point.x,
            problem.m_eq,
        ),
        estimate.Multipliers(
            multipliers,
            jnp.where(side < 0, gradient, 0),
            jnp.where(side > 0, -gradient, 0),
        ),
        sigma=config.sigma,
        beta=config.beta,
        trust_threshold=config.trust_threshold,
        use_lp=config.use_lp,
    )
    trusted = prediction.valid & (steps >= config.warmup_steps)
    inactive = ~prediction.rows & ~problem.is_equality
    bounds, rest = working_set_of(prediction.at_lower, prediction.at_upper, inactive)
    predicted = PrimalDual(bounds if config.predict_bounds else side, rest)
    prefixed = count(trusted & config.predict_bounds & (bounds != 0))
    record = PredictionRecord(~trusted, trusted & prediction.capped, prefixed)
    return select(trusted, predicted, last), record
