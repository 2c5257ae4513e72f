"""`SLSQP` on a `HostProblem`, one step at a time."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._common.config import ToleranceConfig
from .._linalg.matrices import Jacobian
from .._problem.bounds import Bounds
from .._problem.differences import SINGLE
from .._solver.slsqp import SLSQP
from .._sqp.optimality import KKTTest
from .._sqp.state import SLSQPState
from ._arguments import Options
from ._bridge import look_up, run_with_host
from ._host import HostProblem


@dataclasses.dataclass(frozen=True)
class _Slice:
    """Part of the host's table of `rows` rows, as a function of (x, handle). XLA merges
    the look-ups that the six parts make at one x."""

    rows: int
    index: int | tuple[int, int]
    derivative: bool

    def __call__(self, x: Float[Array, " n"], handle: Int[Array, ""]) -> Array:
        index = self.index if isinstance(self.index, int) else slice(*self.index)
        part = look_up(self.rows, handle, x)[index]
        return part[..., 1:] if self.derivative else part[..., 0]


class Outcome(NamedTuple):
    """The current point, and what a solve that ended now would return."""

    x: Any
    f: Any
    sizes: Any
    done: Any
    code: Any
    best_x: Any
    multipliers: Any


@eqx.filter_jit
def _advance(
    solver: SLSQP, objective: _Slice, handle: Any, start: Any, derivatives: Any
) -> tuple[SLSQPState, Outcome]:
    """`init` from a point; or `step` from a state, whose `derivatives` are given."""

    def fn(x: Float[Array, " n"], handle: Int[Array, ""]) -> tuple[Array, None]:
        return objective(x, handle), None

    fixed: dict[str, Any] = dict(fn=fn, args=handle, options={}, tags=frozenset())
    if isinstance(start, SLSQPState):
        gradient, rows = derivatives[0], Jacobian(derivatives[1:])
        point = dataclasses.replace(start.point, gradient=gradient, jacobian=rows)
        start = dataclasses.replace(start, point=point)
        state = solver.step(y=point.x, state=start, **fixed)[1]
    else:
        state = solver.init(
            y=jnp.asarray(start), f_struct=None, aux_struct=None, **fixed
        )
    point, best = state.point, state.progress.best
    ending = state.done, state.result, best.x, best.residuals.multipliers
    return state, Outcome(point.x, point.f, state.scales.x, *ending)


class Stepper:
    """The bounds and tolerances are arrays, so only the shapes decide what compiles."""

    def __init__(self, host: HostProblem, options: Options):
        self.host, self.tolerance = host, options.config.tolerance
        usual = dict(rtol=ToleranceConfig().rtol, atol=ToleranceConfig().atol)
        tolerance = dataclasses.replace(self.tolerance, **usual)

        rows, keywords = host.limits.size, dict(options.keywords)
        for kind, span in (("eq", (1, 1 + host.m_eq)), ("ineq", (1 + host.m_eq, rows))):
            if span[0] < span[1]:
                keywords[f"{kind}_constraint_fn"] = _Slice(rows, span, False)
                keywords[f"{kind}_jac_fn"] = _Slice(rows, span, True)
        self.solver = SLSQP(
            bounds=Bounds(host.stencil.lower, host.stencil.upper),
            obj_grad_fn=_Slice(rows, 0, True),
            config=dataclasses.replace(options.config, tolerance=tolerance),
            termination=self._test(np.zeros(rows - 1)),
            **keywords,
        )
        self._run(host.x, None)

    def _test(self, multipliers: np.ndarray) -> KKTTest:
        single = any(function.returns_single for function in self.host.functions)
        rtol = max(self.tolerance.rtol, 128 * SINGLE * single)
        atol = max(self.tolerance.atol, 8 * SINGLE * single)
        numbers: list[Any] = [rtol, atol, *self.host.noise(multipliers)]
        return KKTTest(*(np.array(number, float) for number in numbers))

    def _run(self, start: Any, derivatives: np.ndarray | None) -> None:
        objective = _Slice(self.host.limits.size, 0, False)
        self.state, outcome = run_with_host(
            lambda handle: _advance(self.solver, objective, handle, start, derivatives),
            lambda x: np.column_stack(self.host.at(x)[:2]),
        )
        self.outcome = jax.tree.map(np.array, outcome)

    def step(self) -> None:
        derivatives = self.host.at(self.outcome.x).jacobian
        test = self._test(self.outcome.multipliers)
        self.solver = eqx.tree_at(lambda solver: solver.termination, self.solver, test)
        self._run(self.state, derivatives)

    def refine(self) -> None:
        """Go on with central differences, whatever the forward ones concluded."""
        host, outcome = self.host, self.outcome
        host.stencil = host.stencil._replace(central=True, sizes=outcome.sizes)
        host.measure_noise(outcome.x)
        self.outcome = outcome._replace(done=False)
