"""Rewriting a jaxpr so that each run of safe operations is one kernel."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Var,
    jaxprs_in_params,
    primitives,
)

from .forms import form_of
from .safety import CALLING, LARGE, elements, is_safe

# LLVM's time grows faster than a kernel does, above all with long vectors. So a loop or
# a call joins a kernel only up to this many operations, and a run is cut after the
# second number. One on long vectors counts for the third number more.
_LONGEST, _PIECE, _LONG = 300, 2000, 7
# A vector is long above this many elements.
_SHORT_VECTOR = 48
# Fewer operations than this would have been fused into one anyway.
_SHORTEST = 8
# The parts of an LU factorisation, with that in its branch for other platforms.
_FACTORISING = ("lu", "lu_pivots_to_permutation")


class Survey(NamedTuple):
    """Of some `operations`: how many are `long`, and whether all are `safe`. They are
    `known` if any others are small factorisations, which take one matrix at a time."""

    operations: int = 0
    long: int = 0
    safe: bool = True
    known: bool = True

    def __add__(self, other: Any) -> "Survey":
        return Survey(
            self.operations + other.operations,
            self.long + other.long,
            self.safe and other.safe,
            self.known and other.known,
        )


def _with_programs(eqn: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """What is left alone keeps its identity, by which JAX lowers it only once."""

    def changed(value: Any) -> Any:
        if type(value) is tuple and any(isinstance(v, ClosedJaxpr) for v in value):
            new = tuple(map(changed, value))
            return value if new == value else new
        if not isinstance(value, ClosedJaxpr):
            return value
        jaxpr = change(value.jaxpr)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)

    if eqn.primitive.name not in CALLING:
        return eqn
    params = {name: changed(value) for name, value in eqn.params.items()}
    same = all(params[name] is value for name, value in eqn.params.items())
    return eqn if same else eqn.replace(params=params)


class Partition:
    """One rewriting, which visits a program that is called from many places once."""

    def __init__(self) -> None:
        self.with_forms = functools.cache(self._with_forms)
        self.survey = functools.cache(self._survey)
        self.in_kernels = functools.cache(self._gather)

    def _with_forms(self, jaxpr: Jaxpr) -> Jaxpr:
        def rewritten(eqn: JaxprEqn) -> JaxprEqn:
            if (form := form_of(eqn)) is None:
                return _with_programs(eqn, self.with_forms)
            traced = jax.make_jaxpr(form)(*(v.aval for v in eqn.invars))
            params = {"call_jaxpr": traced}
            call = eqn.replace(primitive=primitives.closed_call_p, params=params)
            return call if is_safe(eqn) else _with_programs(call, self.with_forms)

        eqns = list(map(rewritten, jaxpr.eqns))
        same = all(a is b for a, b in zip(eqns, jaxpr.eqns, strict=True))
        return jaxpr if same else jaxpr.replace(eqns=eqns)

    def _survey(self, jaxpr: Jaxpr) -> Survey:
        return sum(map(self._survey_of, jaxpr.eqns), Survey())

    def _survey_of(self, eqn: JaxprEqn) -> Survey:
        if not is_safe(eqn):
            small = eqn.primitive.name in _FACTORISING and elements(eqn) <= LARGE
            return Survey(1, safe=False, known=small)
        if eqn.primitive.name not in CALLING:
            return Survey(1, int(elements(eqn) > _SHORT_VECTOR))
        programs = jaxprs_in_params(eqn.params)
        return sum(map(self.survey, programs), Survey())

    def _gather(self, jaxpr: Jaxpr) -> Jaxpr:
        def joins(eqn: JaxprEqn) -> bool:
            found = self._survey_of(eqn)
            # A kernel copies what it updates, which only a loop repays.
            arrays: list[Any] = [*eqn.invars, *eqn.outvars]
            if not found.safe or found.operations > _LONGEST:
                return False
            loops = eqn.primitive.name == "while"
            return loops or all(a.aval.size <= LARGE for a in arrays)

        parts: list[list[JaxprEqn] | JaxprEqn] = []
        for joining, group in itertools.groupby(jaxpr.eqns, joins):
            run = list(group)
            if not joining:
                parts += [_with_programs(eqn, self.in_kernels) for eqn in run]
            elif sum(self._survey_of(eqn).operations for eqn in run) < _SHORTEST:
                parts += run
            else:
                parts += self._cut(run)
        return _joined(jaxpr, parts)

    def _cut(self, run: list[JaxprEqn]) -> list[list[JaxprEqn]]:
        """Into pieces of equal weight."""
        surveys = map(self._survey_of, run)
        ends = list(
            itertools.accumulate(s.operations + _LONG * s.long for s in surveys)
        )
        pieces = [[] for _ in range(ends[-1] // _PIECE + 1)]
        for eqn, end in zip(run, ends, strict=True):
            pieces[end * len(pieces) // (ends[-1] + 1)].append(eqn)
        return pieces


def _variables(atoms: Any) -> dict[Var, None]:
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def _joined(jaxpr: Jaxpr, parts: list[Any]) -> Jaxpr:
    """`jaxpr` with those equations, of which each list is to be a kernel."""
    needed, eqns = _variables(jaxpr.outvars), []
    for part in reversed(parts):
        for eqn in reversed(_kernel(part, needed) if type(part) is list else [part]):
            needed |= _variables(eqn.invars)
            eqns.append(eqn)
    return jaxpr.replace(eqns=eqns[::-1])


def _kernel(run: list[JaxprEqn], needed: dict[Var, None]) -> list[JaxprEqn]:
    """XLA aborts the process if it finds that a kernel does not read an argument. So
    each is also returned, a barrier hides any that is constant, and none is empty."""
    made = _variables(v for eqn in run for v in eqn.outvars)
    read = [v for v in _variables(v for e in run for v in e.invars) if v not in made]
    if not (results := [v for v in made if v in needed]):
        return []
    arguments = [v for v in read if v.aval.size]  # pyright: ignore
    empty = [_zeros(v) for v in read if not v.aval.size]  # pyright: ignore
    call, hidden = _marked_call(), [Var(v.aval) for v in arguments]
    info = call.params["jaxpr"].jaxpr.debug_info.with_unknown_names()
    body = Jaxpr([], arguments, results + arguments, empty + run, debug_info=info)
    call = call.replace(
        invars=[*hidden],
        outvars=results + [Var(v.aval) for v in arguments],
        params=call.params | {"jaxpr": ClosedJaxpr(body, [])},
    )
    barrier = jax.make_jaxpr(jax.lax.optimization_barrier)(True).eqns[0]
    return [barrier.replace(invars=arguments, outvars=hidden)] * bool(hidden) + [call]


def _zeros(variable: Any) -> JaxprEqn:
    traced = jax.make_jaxpr(lambda: jnp.zeros(variable.aval.shape, variable.aval.dtype))
    return traced().eqns[0].replace(outvars=[variable])


@functools.cache
def _marked_call() -> JaxprEqn:
    from jax.experimental.scheduling_groups import xla_metadata_call

    marked = xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    return jax.make_jaxpr(marked(lambda: True))().eqns[0]
