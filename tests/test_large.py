"""Many variables, or many constraints."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

from slsqp_jax import SLSQP, Bounds, get_diagnostics


def largest_array(solver, n):
    def solve(x0):
        return optx.minimise(lambda x, _: x @ x, solver, x0, throw=False).value

    program = str(jax.make_jaxpr(solve)(jax.ShapeDtypeStruct((n,), float)))
    shapes = set(re.findall(r"[a-z]\d*\[([\d,]+)\]", program))
    return max(np.prod([int(size) for size in shape.split(",")]) for shape in shapes)


def test_memory_is_linear_in_the_variables():
    solver = SLSQP(ineq_constraint_fn=lambda x, _: x[:5] ** 2, bounds=Bounds(0, 1))
    assert largest_array(solver, 100_000) <= (20 + 5) * 100_000


def test_planted_solution_with_thousands_of_active_bounds():
    n, rng = 5000, np.random.default_rng(0)
    factors, diagonal = rng.normal(size=(3, n)) / n**0.5, rng.uniform(1, 5, n)
    rows, side = rng.normal(size=(3, n)), rng.integers(-1, 2, n)
    answer = np.where(side == 0, rng.uniform(-0.9, 0.9, n), side)
    multipliers = np.array([-0.5, 0.3, 0.0])

    def convex(x):
        return jnp.sum(diagonal * jnp.cosh(x)) + jnp.sum((factors @ x) ** 2)

    forces = multipliers @ rows - side * rng.uniform(0.1, 1, n)
    linear = forces - jax.grad(convex)(answer)
    solver = SLSQP(
        eq_constraint_fn=lambda x, _: rows[0] @ (x - answer),
        ineq_constraint_fn=lambda x, _: rows[1:] @ (x - answer) + np.array([0.0, 1.0]),
        bounds=Bounds(-1, 1),
    )
    sol = optx.minimise(lambda x, _: convex(x) + linear @ x, solver, jnp.zeros(n))
    np.testing.assert_allclose(sol.value, answer, atol=2e-5)
    np.testing.assert_allclose(
        sol.stats["multipliers_ineq"], multipliers[1:], atol=1e-5
    )
    diagnostics = get_diagnostics(sol.state)
    assert int(diagnostics.max_bound_fixed) >= np.count_nonzero(side) > 3000
    assert diagnostics.n_qp_iterations < 100


def test_minimax_fit_with_two_thousand_rows():
    t = np.linspace(-1, 1, 1000)
    basis, ones = np.vander(t, 4), np.ones((t.size, 1))
    a, b = np.block([[basis, ones], [-basis, ones]]), np.append(np.exp(t), -np.exp(t))
    solver = SLSQP(ineq_constraint_fn=lambda x, _: a @ x - b)
    sol = optx.minimise(lambda x, _: x[-1], solver, jnp.zeros(5))
    peer = scipy.optimize.linprog(np.eye(5)[-1], -a, -b, bounds=(None, None))
    np.testing.assert_allclose(sol.value, peer.x, atol=1e-6)
    assert largest_array(solver, 5) <= 10 * len(b)


def test_uneven_bounds_are_not_mistaken_for_units():
    # A membrane under a roof that lies between 0.001 and 1 above it.
    n = 400
    upper = np.geomspace(1e-3, 1, n)[np.random.default_rng(0).permutation(n)]
    matrix = 2.1 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    answer = upper / 2

    def energy(x, _):
        return (x - answer) @ matrix @ (x - answer)

    sol = optx.minimise(
        energy, SLSQP(bounds=Bounds(0, upper)), upper / 4, max_steps=120
    )
    np.testing.assert_allclose(sol.value, answer, atol=1e-5)
