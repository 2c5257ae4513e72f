"""What a solve traces, on which its compile time depends."""

import collections

import jax
import jax.numpy as jnp
import optimistix as optx
import pytest

from slsqp_jax import SLSQP, Bounds

from .cases import HS71
from .test_lapack import LAPACK, inner_programs


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def traced(n=4, batch=(), **keywords):
    """The equations of a solve. `cbrt` marks each evaluation of the objective."""

    def solve(x0):
        def objective(x, _):
            return HS71.f(x) + jnp.cbrt(x[0])

        return optx.minimise(objective, SLSQP(**keywords), x0, throw=False).value

    solve = jax.vmap(solve) if batch else solve
    return list(equations(jax.make_jaxpr(solve)(jnp.ones((*batch, n))).jaxpr))


CONSTRAINTS = dict(
    eq_constraint_fn=lambda x, _: HS71.eq(x),
    ineq_constraint_fn=lambda x, _: HS71.ineq(x),
    bounds=Bounds(1, 5),
)


@pytest.mark.parametrize(
    "n, keywords, most, factorisations",
    [(4, CONSTRAINTS, 4175, 0), (4, {}, 3000, 0), (40, CONSTRAINTS, 4425, 2)],
)
def test_the_size_of_the_program(n, keywords, most, factorisations):
    found = collections.Counter(e.primitive.name for e in traced(n, **keywords))
    assert found.total() <= most
    # From 10 variables on, the first model may be the objective's Hessian.
    assert found["cbrt"] == 2 + (n >= 10)
    # One for pivoting, which the correction reuses, and one for the interior point.
    # A tiny problem calls no LAPACK.
    assert found["lu"] == factorisations


def test_a_batched_factorisation_is_square():
    """On a GPU, jaxlib would factorise the members of any other one by one."""
    shapes = [
        e.invars[0].aval.shape
        for e in traced(20, (8,), **CONSTRAINTS)
        if e.primitive.name == "lu"
    ]
    assert shapes == [(8, 22, 22)] * 2


def test_a_small_factorisation_leaves_out_jaxs_loop_over_the_pivots():
    found = traced(20, **CONSTRAINTS)
    permutations = [e.outvars[2] for e in found if e.primitive.name == "lu"]
    assert permutations
    assert not any(v is p for e in found for v in e.invars for p in permutations)


def test_a_tiny_solve_can_be_a_single_kernel():
    """XLA will not compile a loop as one kernel if it holds any of these."""
    names = {e.primitive.name for e in traced(4, **CONSTRAINTS)}
    assert not names & {*LAPACK, "sort", "top_k", "scatter", "scatter-add"}
