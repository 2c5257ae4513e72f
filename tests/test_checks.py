"""`kkt_residuals` and `check_derivatives`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from slsqp_jax import SLSQP, Bounds, check_derivatives, kkt_residuals

from .stepping import PROBLEMS, inputs, objective, solver_of


def residuals(name, x):
    _, bounds, index = inputs(name)
    return kkt_residuals(
        objective, solver_of(SLSQP, bounds), np.array(x, float), np.array(index)
    )


def test_the_multipliers_of_a_known_solution_are_recovered():
    # As an interior-point method would leave it, just inside the bound.
    found = residuals("hs71", np.array(PROBLEMS["hs71"].answer) + [1e-9, 0, 0, 0])
    assert found.satisfied and found.objective == pytest.approx(17.0140173)
    assert_allclose(
        [*found.multipliers_eq, *found.multipliers_ineq],
        [-0.1614686, 0.5522937],
        atol=1e-6,
    )
    assert_allclose(found.multipliers_lower, [1.0878712, 0, 0, 0], atol=1e-6)


def test_dependent_active_constraints_and_a_huge_multiplier():
    assert residuals("projection", PROBLEMS["projection"].answer).satisfied
    assert not residuals("huge_multipliers", [0, 0, 3, 0]).satisfied


@pytest.mark.parametrize(
    "x, wrong, amount",
    [
        ([0, 1, 1, 0], "stationarity", None),  # The bound pulls the wrong way.
        ([1.99, 1, 1, 0], "complementarity", 0.02),
        ([2.5, 1, 1, 0], "feasibility", 0.5),
        ([2, 1, 1, -0.25], "feasibility", 0.25),
    ],
)
def test_each_way_of_being_wrong_shows(x, wrong, amount):
    found = residuals("projection", x)
    assert not found.satisfied
    if amount is None:
        assert found.stationarity > 1
    else:
        assert getattr(found, wrong) == pytest.approx(amount, rel=0.05)


def test_residuals_of_a_batch_of_pytrees():
    solver = SLSQP(bounds=Bounds(0))

    def check(a):
        return kkt_residuals(
            lambda x, _: ((x["a"] + 1) ** 2, x), solver, {"a": a}, has_aux=True
        )

    found = jax.vmap(check)(jnp.array([0, 2, jnp.nan]))
    assert found.satisfied.tolist() == [True, False, False]
    assert_allclose([found.multipliers_lower["a"][0], found.stationarity[1]], [2, 6])


X = {"a": jnp.array(0.0), "b": jnp.array([1.5, 2e-4])}


def f(x, args):
    return 1e3 + jnp.exp(x["a"]) * x["b"][0] ** 2 + jnp.log(x["b"][1])


def rows(x, args):
    return {"stress": x["b"] * jnp.cos(x["a"] + 1)}


def product(derivative):
    return lambda x, v, args: jax.jvp(lambda x: derivative(x, args), (x,), (v,))[1]


def spoilt(fn):
    """`fn`, with the last entry of its last block off by a thousandth."""

    def wrong(*args):
        leaves, structure = jax.tree.flatten(fn(*args))
        leaves[-1] = leaves[-1].at[(-1,) * leaves[-1].ndim].multiply(1.001)
        return structure.unflatten(leaves)

    return wrong


DERIVATIVES = dict(
    obj_grad_fn=jax.grad(f),
    obj_hvp_fn=product(jax.grad(f)),
    ineq_jac_fn=jax.jacfwd(rows),
    ineq_hvp_fn=product(jax.jacfwd(rows)),
)


def check(method="auto", fn=f, **changes):
    solver = SLSQP(ineq_constraint_fn=rows, bounds=Bounds(0), **DERIVATIVES | changes)
    return check_derivatives(fn, solver, X, method=method)


@pytest.mark.parametrize("method", ["ad", "fd"])
def test_right_derivatives_pass(method):
    found = check(method)
    assert found and list(found.checked) == list(DERIVATIVES)


@pytest.mark.parametrize("method", ["ad", "fd"])
@pytest.mark.parametrize(
    "argument, entry",
    [
        ("obj_grad_fn", "d f / d x['b'][1]"),
        ("ineq_jac_fn", "d ineq['stress'][1] / d x['b'][1]"),
        ("ineq_hvp_fn", "entry x['b'][1] of the Hessian product of ineq['stress'][1]"),
    ],
)
def test_the_wrong_entry_is_named(method, argument, entry):
    found = check(method, **{argument: spoilt(DERIVATIVES[argument])})
    (wrong,) = (m for m in found.mismatches if m.argument == argument)
    assert not found and wrong.entry == entry and entry in str(found)
    assert wrong.supplied / wrong.expected == pytest.approx(1.001, abs=1e-5)


def test_a_function_that_jax_cannot_differentiate_is_differenced():
    def opaque(x, args):
        return jax.pure_callback(lambda value: value, X["a"], f(x, args))

    found = check(fn=opaque)
    assert found and found.checked["obj_grad_fn"] == "finite differences"


def test_misuse_is_named():
    with pytest.raises(ValueError, match="no derivative to check"):
        check_derivatives(f, SLSQP(), X)
    with pytest.raises(ValueError, match="`method`"):
        check("cs")
    with pytest.raises(TypeError, match="solver"):
        kkt_residuals(f, None, X)
