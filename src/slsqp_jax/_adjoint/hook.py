"""The one place where Optimistix is patched.

Its default adjoint differentiates grad f = 0, which is silently wrong once a constraint
is active. It asks the solver nothing, and it does not see the values that constraint
functions close over. So `optimistix.minimise` is intercepted where it hands over to its
loop: an `SLSQP` solve runs on constants and then gets the KKT rule, whatever the
adjoint. Every other solver passes straight through.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import lineax as lx
import optimistix as optx
from jaxtyping import PyTree

from .._problem.bounds import unfolded
from .._solver.slsqp import SLSQP
from .kkt_adjoint import KKTAdjoint
from .rule import Inputs, constant, with_derivatives

_EXPECTED = ("fn", "solver", "y0", "args", "options")
_KNOWN_ADJOINTS = (KKTAdjoint, optx.ImplicitAdjoint, optx.RecursiveCheckpointAdjoint)
# The steps that `history=True` keeps when there is no smaller limit.
_MOST_KEPT = 10_000


class _PlainLoop(optx.AbstractAdjoint):
    """Nothing differentiates the iteration, so it needs no checkpoints and no rule."""

    def apply(
        self,
        primal_fn: Callable,
        rewrite_fn: Callable,
        inputs: PyTree,
        tags: frozenset[object],
    ) -> PyTree:
        return primal_fn((*inputs, functools.partial(eqxi.while_loop, kind="lax")))


def _close(solver: SLSQP, y: PyTree, args: PyTree) -> SLSQP:
    """`solver`, with whatever its functions close over turned into leaves."""
    names = [
        field.name
        for field in dataclasses.fields(solver)
        if field.name.endswith("_fn") and getattr(solver, field.name) is not None
    ]

    def convert(name: str) -> Callable:
        fn, points = getattr(solver, name), (y, y) if "hvp" in name else (y,)
        # Equinox skips a function with no closure, but a default can hold a tracer too.
        return eqx.filter_closure_convert(lambda *a: fn(*a), *points, args)

    return eqx.tree_at(
        lambda s: [getattr(s, name) for name in names],
        solver,
        list(map(convert, names)),
    )


def _for_loop(solver: SLSQP, max_steps: int | None) -> SLSQP:
    """What only the driver can do for `solver`: it knows the step limit, and runs
    once."""
    if solver.history is True:
        steps = _MOST_KEPT if max_steps is None else min(max(max_steps, 1), _MOST_KEPT)
        solver = dataclasses.replace(solver, history=steps)
    if solver.bounds is None:
        return solver
    return eqx.tree_at(lambda solver: solver.bounds, solver, replace_fn=unfolded)


def _linear_solver(adjoint: optx.AbstractAdjoint) -> lx.AbstractLinearSolver | None:
    """The caller's choice, if one was made."""
    solver = getattr(adjoint, "linear_solver", None)
    return None if solver == optx.ImplicitAdjoint().linear_solver else solver


def _wraps_slsqp(solver: Any) -> bool:
    parts = jax.tree.leaves(solver, is_leaf=lambda part: isinstance(part, SLSQP))
    return any(isinstance(part, SLSQP) for part in parts)


def _intercept(original: Callable) -> Callable:
    @functools.wraps(original)
    def iterative_solve(
        fn: Callable,
        solver: Any,
        y0: PyTree,
        args: PyTree,
        options: Any,
        **keywords: Any,
    ) -> optx.Solution:
        if not isinstance(solver, SLSQP):
            solution = original(fn, solver, y0, args, options, **keywords)
            if not _wraps_slsqp(solver):
                return solution
            message = (
                f"A solve by `SLSQP` inside `{type(solver).__name__}` cannot be "
                "differentiated. Pass the `SLSQP` itself to `optimistix.minimise`."
            )
            return eqxi.nondifferentiable(solution, msg=message)

        adjoint = keywords["adjoint"]
        if isinstance(adjoint, _KNOWN_ADJOINTS):
            keywords["adjoint"] = _PlainLoop()
        inputs = Inputs(_close(solver, y0, args), fn, y0, args)
        (solver, fn, y0, args), options = constant((inputs, options))
        solver = _for_loop(solver, keywords["max_steps"])
        solution = original(fn, solver, y0, args, options, **keywords)
        # The history is in the stats. Without it, the state fits `blank_state`.
        state = dataclasses.replace(solution.state, history=None)
        solution = dataclasses.replace(solution, state=state)
        return with_derivatives(inputs, solution, _linear_solver(adjoint))

    return iterative_solve


def install(minimise: Callable = optx.minimise) -> None:
    """Patch `minimise`, or refuse to load unless it works as described above."""
    driver = inspect.unwrap(minimise)
    scope, name = driver.__globals__, "iterative_solve"
    called = name in scope and name in driver.__code__.co_names
    parameters = tuple(inspect.signature(scope[name]).parameters) if called else ()
    if parameters[:5] != _EXPECTED or "adjoint" not in parameters:
        raise ImportError(
            f"slsqp_jax cannot make derivatives correct with Optimistix "
            f"{optx.__version__}, whose `minimise` has changed. Install "
            "`optimistix>=0.1.0,<0.2`."
        )
    scope[name] = _intercept(scope[name])
