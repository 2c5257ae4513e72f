"""Starting the active-set method from LPEC-A's prediction."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._common.arrays import Count, Flag, count, select
from ..._common.config import LPECAConfig
from ..._problem.problem import Point, Problem
from ..lpeca import estimate
from ..lpeca.predict import predict_working_set
from .problem import Pair, as_working_set


class PredictionRecord(eqx.Module):
    bypassed: Flag
    capped: Flag
    bounds_prefixed: Count


def starting_set(
    config: LPECAConfig,
    problem: Problem,
    point: Point,
    multipliers: Float[Array, " m"],
    last: Pair,
    steps: Count,
) -> tuple[Pair, PredictionRecord]:
    """The predicted working set if it can be trusted, and the `last` one if not."""
    if config.method == "expand":
        no = jnp.array(False)
        return last, PredictionRecord(no, no, count(no))
    side = last.variables
    force = point.gradient - point.jacobian.rmv(multipliers)
    prediction = predict_working_set(
        estimate.Point(
            point.gradient,
            point.jacobian,
            point.c,
            point.x - problem.lower,
            problem.upper - point.x,
            problem.m_eq,
        ),
        estimate.Multipliers(
            multipliers, jnp.where(side < 0, force, 0), jnp.where(side > 0, -force, 0)
        ),
        sigma=config.sigma,
        beta=config.beta,
        trust_threshold=config.trust_threshold,
        use_lp=config.use_lp,
    )
    trusted = prediction.valid & (steps >= config.warmup_steps)
    # An inactive row is one whose multiplier is held at its lower limit, zero.
    rows = -(~prediction.rows & ~problem.is_equality).astype(jnp.int8)
    bounds = as_working_set(prediction.at_lower, prediction.at_upper)
    predicted = Pair(bounds if config.predict_bounds else side, rows)
    prefixed = count(trusted & config.predict_bounds & (bounds != 0))
    record = PredictionRecord(~trusted, trusted & prediction.capped, prefixed)
    return select(trusted, predicted, last), record
