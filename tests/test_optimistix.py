"""`SLSQP` in Optimistix's other drivers and wrappers, and with its options."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

from slsqp_jax import SLSQP, Bounds, is_successful

X0, T = np.array([2.0, -3.0]), np.array([3.0, 4.0])


def disc(x, _):
    return 1 - x @ x


def residual(x, t):
    return x - t


def distance(x, t):
    return jnp.sum((x - t) ** 2)


def wrap(solver, *wrappers):
    for wrapper in wrappers:
        solver = getattr(optx, f"BestSoFar{wrapper}")(solver)
    return solver


@pytest.mark.parametrize(
    "driver, fn, wrappers",
    [
        (optx.minimise, distance, ["Minimiser", "Minimiser"]),
        (optx.least_squares, residual, ["Minimiser", "LeastSquares"]),
        (optx.root_find, residual, ["LeastSquares"]),
        (optx.fixed_point, lambda x, t: x / t, ["RootFinder", "FixedPoint"]),
    ],
)
def test_best_so_far_gives_the_solution_of_slsqp(driver, fn, wrappers):
    solver = wrap(SLSQP(ineq_constraint_fn=disc), *wrappers)
    sol = eqx.filter_eval_shape(driver, fn, solver, X0, T)
    roots = 2 if driver in (optx.root_find, optx.fixed_point) else 0
    assert sol.stats["multipliers_eq"].shape == (roots,) and sol.aux is None


def test_best_so_far_does_not_prefer_an_infeasible_start():
    solver = wrap(SLSQP(ineq_constraint_fn=disc), "Minimiser")
    sol = optx.minimise(distance, solver, T, T)
    assert_allclose(sol.value, T / 5, atol=1e-6)


def test_a_root_under_constraints_and_its_derivative():
    """x0 x1 = t on the line x0 = 2 x1, where x > 0, is sqrt(t / 2) (2, 1)."""
    solver = SLSQP(
        eq_constraint_fn=lambda x, _: x[0] - 2 * x[1],
        eq_jac_fn=lambda x, _: jnp.array([1.0, -2.0]),
        eq_hvp_fn=lambda x, v, _: jnp.zeros(2),
        bounds=Bounds(0.1),
    )

    def root(t):
        sol = optx.root_find(
            lambda x, t: (x[0] * x[1] - t, x.sum()),
            optx.BestSoFarRootFinder(solver),
            X0, t, has_aux=True, throw=False,
        )  # fmt: skip
        return jnp.append(sol.value, sol.aux), (sol.value, sol.result)

    slopes = jax.jit(jax.jacrev(root, has_aux=True))
    slope, (x, result) = slopes(8.0)
    assert is_successful(result)
    assert_allclose(x, [4, 2], atol=1e-6)
    assert_allclose(slope, np.array([2, 1, 3]) / 8, atol=1e-6)
    slope, (_, result) = slopes(-1.0)
    assert not is_successful(result) and np.isnan(slope).all()


class OnTheDisc(SLSQP):
    label_fn: str = eqx.field(static=True)

    def __init__(self, label):
        super().__init__(ineq_constraint_fn=disc, history=True)
        self.label_fn = label


def test_a_subclass_keeps_a_history():
    sol = eqx.filter_eval_shape(
        optx.minimise, distance, OnTheDisc("disc"), X0, T, max_steps=7
    )
    assert sol.stats["history"]["objective"].shape == (8,)
