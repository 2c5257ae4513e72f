"""What one step hands to the next."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar
from .._common.results import Result
from .._monitor.counters import Counters, SLSQPDiagnostics
from .._monitor.history import History
from .._problem.problem import Point
from .._problem.scaling import Scales, Sizes
from .._qp.elastic.problem import Pair
from .progress import Progress
from .restoration import Restoration
from .stabilisation import Stabilisation


class SLSQPState(eqx.Module):
    """The solver's state, as in `sol.state`. Pass it to `get_diagnostics`, or to a
    later solve as a warm start. Its fields are private and may change."""

    point: Point
    sizes: Sizes
    error: Scalar
    multipliers: Float[Array, " m"]
    working_set: Pair
    hessian: Any
    merit: Any
    restoration: Restoration
    stabilisation: Stabilisation
    progress: Progress
    scales: Scales
    counters: Counters
    history: History | None
    steps: Count
    done: Flag
    result: Result
    m_eq: int = eqx.field(static=True)

    @property
    def diagnostics(self) -> SLSQPDiagnostics:
        return self.counters.unpack(self.point.jacobian.matrix[..., : self.m_eq, :])


def get_diagnostics(state: SLSQPState) -> SLSQPDiagnostics:
    """The counters of a solve, from its `sol.state`."""
    if not isinstance(state, SLSQPState):
        raise TypeError(
            f"`state` must be the state of an `SLSQP` solve, not "
            f"{type(state).__name__}. Pass `sol.state`."
        )
    return state.diagnostics
