"""`SLSQP` on a `HostProblem`, one step at a time. Only this file reads its state."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._common.arrays import Scalar
from .._common.config import SLSQPConfig
from .._linalg.matrices import Jacobian
from .._problem.bounds import Bounds
from .._solver.slsqp import SLSQP
from .._sqp.optimality import KKTTest
from .._sqp.state import SLSQPState
from ._arguments import Options
from ._bridge import Ask, Tables, attempt, look_up
from ._compiler import quick_jit
from ._host import HostProblem
from ._origin import Origin
from ._packing import Packing, pack
from ._padding import Padding, Shape
from ._process import run_on_cpu
from ._relay import Relay

# How many compiled solvers are kept. Each holds some tens of megabytes.
_KEPT = 16
_USUAL = SLSQPConfig()


class Outcome(NamedTuple):
    """The current point, and what a solve that ended now would return."""

    x: Any
    done: Any
    code: Any
    best_x: Any
    multipliers: Any


def _outcome(state: SLSQPState) -> Outcome:
    point, best = state.point, state.best
    (code,) = jax.tree.leaves(state.result)
    ending = state.done, code, best.x, best.residuals.multipliers
    return Outcome(point.x, *ending)


def _with_derivatives(state: SLSQPState, rows: Float[Array, "rows n"]) -> SLSQPState:
    point = dataclasses.replace(
        state.point, gradient=rows[0], jacobian=Jacobian(rows[1:])
    )
    return dataclasses.replace(state, point=point)


class _Inputs(NamedTuple):
    """All that can change without compiling. `test` has the fields of `KKTTest`, and
    `derivatives` are those at x, which the host may have improved."""

    handle: Any
    x: Any
    bounds: tuple[Any, Any]
    test: tuple[Any, Any, Any, Any]
    derivatives: Any


@dataclasses.dataclass(frozen=True)
class _Slice:
    """Part of the host's table of `rows` rows, as a function of (x, handle). XLA merges
    the look-ups that the six parts make at one x."""

    rows: int
    index: int | tuple[int, int]
    derivative: bool

    def __call__(self, x: Float[Array, " n"], handle: Scalar) -> Array:
        index = self.index if isinstance(self.index, int) else slice(*self.index)
        part = look_up(self.rows, handle, x)[index]
        return part[..., 1:] if self.derivative else part[..., 0]


@dataclasses.dataclass(frozen=True)
class _Specification:
    """All that decides what is compiled. The tolerances do not."""

    shape: Shape
    config: SLSQPConfig = dataclasses.field(hash=False)
    inner_solver: Any = dataclasses.field(hash=False)

    @classmethod
    def of(cls, given: Shape, options: Options) -> "_Specification":
        config, usual = options.config, _USUAL
        fixed = dict(rtol=usual.tolerance.rtol, atol=usual.tolerance.atol)
        tolerance = dataclasses.replace(config.tolerance, **fixed)
        config = dataclasses.replace(config, tolerance=tolerance)
        # A lowered limit on memory is meant for the problem as it was given.
        shape = given if config.memory_limit < usual.memory_limit else given.padded()
        # Two configurations are compared quickly only if they are one object.
        config = usual if config == usual else config
        return cls(shape, config, options.keywords["inner_solver"])


class _Program:
    """`init` and `step`, compiled. Both take the packed `_Inputs`, `step` then its own
    last result, and both return the packed outcome and state."""

    def __init__(self, specification: _Specification):
        self.specification, shape = specification, specification.shape
        one, x = np.zeros(()), np.zeros(shape.n)
        rows = np.zeros((shape.rows, shape.n))
        self._inputs = Packing(_Inputs(one, x, (x, x), (one, one, x, one), rows))
        self.init, self.step = (
            quick_jit(f, sum(shape)) for f in (self._init, self._step)
        )

    def _pose(self, inputs: _Inputs) -> tuple[SLSQP, dict[str, Any]]:
        shape = self.specification.shape
        rows, first_inequality = shape.rows, 1 + shape.m_eq
        spans = {"eq": (1, first_inequality), "ineq": (first_inequality, rows)}
        keywords: dict[str, Any] = {}
        for kind, span in spans.items():
            if span[0] < span[1]:
                keywords[f"{kind}_constraint_fn"] = _Slice(rows, span, False)
                keywords[f"{kind}_jac_fn"] = _Slice(rows, span, True)
        solver = SLSQP(
            bounds=Bounds(*inputs.bounds),
            obj_grad_fn=_Slice(rows, 0, True),
            config=self.specification.config,
            termination=KKTTest(*inputs.test),
            inner_solver=self.specification.inner_solver,
            **keywords,
        )

        def fn(x: Float[Array, " n"], handle: Scalar) -> tuple[Array, None]:
            return _Slice(rows, 0, False)(x, handle), None

        call = dict(fn=fn, y=inputs.x, args=inputs.handle, options={}, tags=frozenset())
        return solver, call

    def _init(self, packed: Float[Array, " inputs"]) -> Float[Array, " result"]:
        solver, call = self._pose(self._inputs.unpack(packed))
        state = solver.init(f_struct=None, aux_struct=None, **call)
        result = _outcome(state), state
        self.outcome, self._result = Packing(result[0]), Packing(result)
        return pack(result)

    def _step(self, packed: Float[Array, " both"]) -> Float[Array, " result"]:
        inputs = self._inputs.unpack(packed)
        _, state = self._result.unpack(packed[self._inputs.size :])
        solver, call = self._pose(inputs)
        state = solver.step(state=_with_derivatives(state, inputs.derivatives), **call)[
            1
        ]
        return pack((_outcome(state), state))


@functools.lru_cache(_KEPT)
def _program(specification: _Specification) -> _Program:
    return _Program(specification)


def _advance(
    specification: _Specification,
    first: bool,
    packed: np.ndarray,
    tables: Tables,
    ask: Ask | None,
) -> tuple[np.ndarray, Outcome] | np.ndarray:
    """The packed result and its outcome, or else a point that `tables` lacks."""
    program = _program(specification)

    def job(handle: float) -> Array:
        packed[0] = handle
        return (program.init if first else program.step)(packed)

    result, missed = attempt(job, tables, ask)
    return (result, program.outcome.unpack(result)) if missed is None else missed


class Stepper:
    """A solve in progress. `allowance` is the error in the Lagrangian's gradient that
    the last step's optimality test excused, and `trials` counts its new points."""

    def __init__(
        self, host: HostProblem, x: np.ndarray, options: Options, relay: Relay
    ):
        self.host, self._relay, self._tolerance = host, relay, options.config.tolerance
        given = Shape(x.size, host.m_eq, host.limits.size - 1 - host.m_eq)
        self._specification = _Specification.of(given, options)
        self._padding = Padding(given, self._specification.shape)
        self._origin, self._result = Origin(host, x), np.zeros(0)
        self._run(self._origin.u(x), np.zeros(given.rows - 1))

    def step(self) -> None:
        self._run(self._u, self.outcome.multipliers)

    def _inputs(
        self, u: np.ndarray, multipliers: np.ndarray
    ) -> tuple[np.ndarray, Tables]:
        """The packed `_Inputs` and last result, and the table at u."""
        host, origin, padding = self.host, self._origin, self._padding
        self.allowance, noise = host.noise(host.move_to(origin.x(u)), multipliers)
        tolerances = host.floored(self._tolerance.rtol, self._tolerance.atol)
        test = tolerances, padding.vector(self.allowance), [noise]
        bounds = (padding.vector(origin.u(side)) for side in host.domain[:2])
        start, table = padding.vector(u), padding.table(*origin.linearised(u))
        inputs = [0], start, *bounds, *test, table[:, 1:].ravel(), self._result
        return np.concatenate(inputs), {start.tobytes(): table}

    def _run(self, u: np.ndarray, multipliers: np.ndarray) -> None:
        host, origin, padding, n = self.host, self._origin, self._padding, u.size
        packed, tables = self._inputs(u, multipliers)
        domain, first = host.domain, self._result.size == 0

        def answer(point: np.ndarray) -> np.ndarray | None:
            if host.open_bounds(origin.x(point[:n]), origin.x(u)):
                return None
            table = padding.table(*origin.linearised(point[:n]))
            return tables.setdefault(point.tobytes(), table)

        job = functools.partial(
            run_on_cpu, _advance, self._specification, first, packed, tables
        )
        while isinstance(found := self._relay.run(job, answer), np.ndarray):
            answer(found)
            if host.domain is not domain:
                return self._run(u, multipliers)
        (self._result, outcome), self.trials = found, len(tables) - 1
        self._u = outcome.x[:n]
        self.outcome = outcome._replace(
            x=origin.x(self._u),
            best_x=origin.x(outcome.best_x[:n]),
            multipliers=outcome.multipliers[padding.constraints],
        )
