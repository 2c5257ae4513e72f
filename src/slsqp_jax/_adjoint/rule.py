"""The derivative of a solution: the implicit function theorem on its KKT conditions.

The rule is traced only when a derivative is asked for. It is written in terms of
functions that have rules of their own, so it can be differentiated again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._common.arrays import Scalar, dot
from .._common.results import is_successful
from .._problem.autodiff import Mode
from .._problem.problem import make_problem
from .._solver.stats import optimum_stats
from .equations import KKTMatrix, Unknowns, residual
from .null_space import Factors, default_solver
from .polish import Anchor, polish
from .undefined import link_to, undefined


class Inputs(NamedTuple):
    """All that a solve depends on. No function in it may close over a traced value."""

    solver: Any
    fn: Callable
    y0: PyTree
    args: PyTree
    mode: Mode


def constant(tree: PyTree) -> PyTree:
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(floats), rest)


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def _restrict(fn: Callable, primal: PyTree, tangent: PyTree) -> tuple[Callable, PyTree]:
    """`fn` as a function of the leaves that move, and those leaves. A tangent of `None`
    marks the others, so that a function of them alone is never differentiated."""
    moves = jax.tree.map(lambda t: t is not None, tangent, is_leaf=lambda t: t is None)
    moving, still = eqx.partition(primal, moves, is_leaf=lambda p: p is None)
    return lambda p: fn(eqx.combine(p, still)), moving


def _push(fn: Callable, primal: PyTree, tangent: PyTree) -> PyTree:
    """The tangent of `fn(primal)`."""
    fn, moving = _restrict(fn, primal, tangent)
    return jax.jvp(fn, (moving,), (tangent,))[1]


def _push_scalar(fn: Callable, primal: PyTree, tangent: PyTree) -> Scalar:
    """`_push` by way of the gradient, which gives a `custom_vjp` a forward mode."""
    restricted, moving = _restrict(fn, primal, tangent)
    try:
        value, gradient = jax.value_and_grad(restricted)(moving)
    except ValueError:  # A `while_loop` over the parameters has no reverse mode.
        return _push(fn, primal, tangent)
    terms = jax.tree.map(lambda g, t: jnp.sum(g * t).real, gradient, tangent)
    return jnp.stack([t.astype(value.dtype) for t in jax.tree.leaves(terms)]).sum()


def _root(inputs: Inputs, anchor: Anchor, solver: lx.AbstractLinearSolver) -> Unknowns:
    """The solution of the KKT conditions, as a function of `inputs`."""
    return anchor.z


def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Unknowns, Unknowns]:
    inputs, anchor, solver = primals
    z, active = _differentiable_root(*primals), anchor.active
    shift = _push(
        lambda inputs: residual(make_problem(*inputs), active, z), inputs, tangents[0]
    )
    matrix = KKTMatrix.at(make_problem(*inputs), active, z)
    factors = Factors.of(constant(matrix), anchor.columns, anchor.sizes, solver)
    # JAX cannot transpose a solve if one leaf of its right-hand side is a plain zero.
    flat, split = ravel_pytree(shift)
    change = jax.lax.custom_linear_solve(
        lambda v: jnp.concatenate(matrix.mv(split(v))),
        -flat,
        lambda _, b: jnp.concatenate(factors.solve(split(b))),
        symmetric=True,
    )
    return z, split(change)


_differentiable_root = eqx.filter_custom_jvp(_root)
_differentiable_root.def_jvp(_root_jvp)


def _objective_tangents(
    inputs: Inputs, moved: Inputs, x: Float[Array, " n"], dx: Float[Array, " n"]
) -> tuple[Scalar | None, PyTree]:
    """The tangents of the objective and of `aux`, or `None` where there is none."""

    def f(pair: tuple) -> Scalar:
        return make_problem(*pair[0]).objective.value(pair[1])[0]

    def aux(pair: tuple) -> PyTree:
        return _floats(make_problem(*pair[0]).objective.value(pair[1])[1])

    pair, both = (inputs, x), (moved, dx)
    has_aux = bool(jax.tree.leaves(eqx.filter_eval_shape(aux, pair)))
    if inputs.solver.obj_grad_fn is None:
        return _push_scalar(f, pair, both), _push(aux, pair, both) if has_aux else None

    df = _if_differentiable(f, pair, (moved, None))
    if df is not None:
        df = df + dot(make_problem(*inputs).objective.gradient(x), dx)
    return df, _if_differentiable(aux, pair, both) if has_aux else None


def _if_differentiable(fn: Callable, primal: PyTree, tangent: PyTree) -> PyTree:
    """An objective that comes with its gradient may be one that JAX cannot
    differentiate. That must not cost the solution its derivative."""

    def push(tangent: PyTree) -> PyTree:
        return _push(fn, primal, tangent)

    try:
        out = jax.eval_shape(push, tangent)
        jax.eval_shape(jax.linear_transpose(push, tangent), out)
    except (NotImplementedError, TypeError, ValueError):
        return None
    return push(tangent)


@eqx.filter_custom_jvp
def _attach(
    inputs: Inputs, solution: optx.Solution, solver: lx.AbstractLinearSolver | None
) -> optx.Solution:
    return _floats(solution)


@_attach.def_jvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    inputs, solution, given = primals
    problem = make_problem(*constant(inputs))
    rough, fine = (given or default_solver(problem.lower, r) for r in (True, False))
    anchor = polish(problem, solution.state, is_successful(solution.result), rough)
    active, regular = anchor.active, anchor.regular

    # In reverse mode this keeps the NaNs of a failure that the caller has masked out.
    moved = jax.tree.map(lambda t: jnp.where(regular, t, 0), tangents[0])
    z, dz = _root_jvp((inputs, anchor, fine), (moved, None, None))
    df, aux = _objective_tangents(inputs, moved, z.x, dz.x)

    link = link_to(inputs, tangents[0], jnp.zeros((), z.x.dtype))
    unknown = functools.partial(undefined, link)

    def if_regular(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda t: jnp.where(regular, t, unknown(t)), tree)

    out = _attach(*primals)
    none = jax.tree.map(unknown, out)
    lower = jnp.where(active.lower, dz.bounds, 0)
    upper = jnp.where(active.upper, -dz.bounds, 0)
    stats = if_regular(optimum_stats(problem, df, dz.rows, lower, upper))
    return out, dataclasses.replace(
        none,
        value=if_regular(problem.layout.restore(dz.x)),
        aux=none.aux if aux is None else if_regular(aux),
        stats=none.stats | {k: t for k, t in stats.items() if t is not None},
    )


def with_derivatives(
    inputs: Inputs, solution: optx.Solution, solver: lx.AbstractLinearSolver | None
) -> optx.Solution:
    """`solution`, found from `constant(inputs)`, as a function of `inputs`."""
    rest = eqx.filter(solution, eqx.is_inexact_array, inverse=True)
    return eqx.combine(_attach(inputs, solution, solver), rest)
