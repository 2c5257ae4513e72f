"""The forms that variables, constraints, bounds and derivatives may take."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

from slsqp_jax import (
    SLSQP,
    Bounds,
    SLSQPConfig,
    ToleranceConfig,
    get_diagnostics,
    is_successful,
)
from slsqp_jax._problem.problem import make_problem

from .cases import HS71, Case, solve_eagerly


def test_float32_with_a_tolerance_it_cannot_reach():
    with jax.enable_x64(False):
        solver = SLSQP(
            eq_constraint_fn=lambda x, _: jnp.array([x[0] + x[1] - 1.0]),
            n_eq_constraints=1,
            ineq_constraint_fn=lambda x, _: jnp.array([0.2 - x[0]]),
            n_ineq_constraints=1,
            config=SLSQPConfig(tolerance=ToleranceConfig(rtol=1e-8)),
        )
        x0 = jnp.array([0.5, 0.5])
        sol = optx.minimise(
            lambda x, _: (jnp.sum(x**2), None), solver, x0, has_aux=True
        )
    assert sol.result == optx.RESULTS.successful
    assert sol.value.dtype == jnp.float32
    np.testing.assert_allclose(sol.value, [0.2, 0.8], atol=1e-6)


def test_pytrees_args_and_aux_under_vmap():
    def objective(x, args):
        value = jnp.sum((x["w"] - args["target"]) ** 2) + (x["b"] - 5) ** 2
        return value, {"seen": x["w"], "label": jnp.int32(7)}

    solver = SLSQP(
        eq_constraint_fn=lambda x, args: x["w"][0].sum() - args["total"],
        ineq_constraint_fn=lambda x, args: {"row": x["w"][1:] - args["floor"]},
        bounds=Bounds(None, {"w": None, "b": 2.0}),
    )

    def solve(total):
        x0 = {"w": jnp.zeros((2, 2), jnp.float32), "b": jnp.float32(9)}
        args = {"target": jnp.float32(1), "total": total, "floor": jnp.float32(1.5)}
        return optx.minimise(objective, solver, x0, args, has_aux=True)

    totals = jnp.array([0, 1, 4], jnp.float32)
    sol = eqx.filter_jit(eqx.filter_vmap(solve))(totals)
    stats = sol.stats
    assert is_successful(sol.result).all()
    assert sol.value["w"].dtype == stats["multipliers_eq"].dtype == jnp.float32
    np.testing.assert_allclose(sol.value["w"][:, 0].T, [totals / 2] * 2, atol=1e-4)
    np.testing.assert_allclose(sol.value["w"][:, 1], 1.5, atol=1e-4)
    np.testing.assert_array_equal(sol.value["b"], 2)
    np.testing.assert_array_equal(sol.aux["seen"], sol.value["w"])
    np.testing.assert_allclose(stats["multipliers_eq"], totals - 2, atol=1e-3)
    np.testing.assert_allclose(
        stats["multipliers_ineq"]["row"], np.ones((3, 1, 2)), atol=1e-3
    )
    np.testing.assert_allclose(stats["multipliers_upper"]["b"], 6, atol=1e-3)
    diagnostics = get_diagnostics(sol.state)
    np.testing.assert_allclose(diagnostics.eq_jac_min_sv_est, [2**0.5] * 3, rtol=1e-6)
    np.testing.assert_array_equal(diagnostics.max_bound_fixed, [1, 1, 1])


def test_supplied_derivatives_are_the_only_ones_taken():
    @jax.custom_jvp
    def opaque(x):
        return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (1, s[1]), (0, x))[1]

    @opaque.defjvp
    def _(primals, tangents):
        raise AssertionError("differentiated")

    solver = SLSQP(
        eq_constraint_fn=lambda x, a: opaque(x).sum() - a,
        ineq_constraint_fn=lambda x, a: opaque(x)[:1] - a,
        obj_grad_fn=lambda x, a: 2 * a * opaque(x),
        eq_jac_fn=lambda x, a: jnp.ones_like(x),
        ineq_jac_fn=lambda x, a: jnp.eye(1, 3),
    )
    sol = optx.minimise(lambda x, a: a * opaque(x) @ x, solver, jnp.ones(3), 2.0)
    np.testing.assert_allclose(sol.value, [2, 0, 0], atol=1e-6)


def test_nothing_is_evaluated_outside_the_bounds():
    seen = []

    def spy(fn):
        def wrapped(x):
            jax.debug.callback(lambda x: seen.append(np.array(x)), x)
            return fn(x)

        return wrapped

    outside = HS71._replace(
        f=spy(HS71.f), eq=spy(HS71.eq), ineq=spy(HS71.ineq), x0=[-3, 9, 5, 0]
    )
    sol = solve_eagerly(outside)
    np.testing.assert_allclose(sol.value, HS71.answer, atol=1e-5)
    np.testing.assert_array_equal(seen[0], [1, 5, 5, 1])
    assert np.min(seen) >= 1 and np.max(seen) <= 5
    assert len(seen) >= 3 * sol.stats["num_function_evaluations"]


def test_verbose_prints_one_aligned_line_a_step(capsys):
    sol = solve_eagerly(HS71, verbose=True, max_steps=3)
    header, *lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[0]) for line in lines] == [1, 2, 3]
    for heading in ("objective", "violation", "alpha", "LS tail"):
        end = header.index(heading) + len(heading)
        assert all(
            line[end - 1] != " " and line[end : end + 1] in " " for line in lines
        )
    assert float(lines[-1].split()[1]) == pytest.approx(float(sol.state.point.f))


def test_throw_raises_on_failure():
    solver = SLSQP()
    with jax.disable_jit(), pytest.raises(Exception, match="Nonfinite"):
        optx.minimise(lambda x, _: jnp.log(x), solver, jnp.array(-1.0))


def flat(x0, **keywords):
    return make_problem(SLSQP(**keywords), lambda x, _: (0.0, None), x0, None)


@pytest.mark.parametrize(
    "bounds",
    [
        jnp.array([[0.0, jnp.inf], [-jnp.inf, 3.0]]),
        np.array([[0, None], [None, 3]]),
        [(0, None), (None, 3)],
        ((0, 1e30), (-1e20, 3)),
        Bounds([0, None], [None, 3]),
        Bounds(np.array([0, -np.inf]), jnp.array([jnp.inf, 3])),
    ],
)
def test_forms_of_bounds(bounds):
    problem = flat(jnp.zeros(2), bounds=bounds)
    np.testing.assert_array_equal(problem.lower, [0, -np.inf])
    np.testing.assert_array_equal(problem.upper, [np.inf, 3])


def test_rounding_to_float32_never_widens_the_box():
    lower, upper = np.array([0.7, 0.1, 0.1]), np.array([0.9, 0.3, 0.1])
    problem = flat(jnp.zeros(3, jnp.float32), bounds=Bounds(lower, upper))
    low, high = np.asarray(problem.lower, float), np.asarray(problem.upper, float)
    assert (low[:2] >= lower[:2]).all() and (high[:2] <= upper[:2]).all()
    assert low[2] == high[2] == pytest.approx(0.1)


def test_jacobian_blocks_match_automatic_differentiation():
    def constraint(x, _):
        return {"a": x["u"] * x["v"], "b": jnp.sum(x["u"] ** 2)}

    x0 = {"u": jnp.arange(4.0).reshape(2, 2), "v": jnp.array(3.0)}
    x = jnp.array([0.0, 1, 2, 3, 3])
    automatic = flat(x0, eq_constraint_fn=constraint).eq.linearise(x)
    supplied = flat(x0, eq_constraint_fn=constraint, eq_jac_fn=jax.jacobian(constraint))
    np.testing.assert_array_equal(supplied.eq.linearise(x)[1], automatic[1])
    np.testing.assert_array_equal(automatic[1][-1], [0, 2, 4, 6, 0])


@pytest.mark.parametrize("m, n", [(2, 300), (300, 2)])
def test_the_cheaper_mode_builds_no_large_square(m, n):
    problem = flat(
        jnp.ones(n), eq_constraint_fn=lambda x, _: jnp.sin(jnp.ones((m, n)) @ x)
    )
    assert "300,300" not in str(jax.make_jaxpr(problem.eq.linearise)(jnp.ones(n)))


def test_a_tall_constraint_with_reverse_mode_only():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    problem = flat(jnp.ones(2), ineq_constraint_fn=lambda x, _: jnp.tile(double(x), 2))
    jacobian = jax.jit(problem.ineq.linearise)(jnp.ones(2))[1]
    np.testing.assert_array_equal(jacobian, np.tile(2 * np.eye(2), (2, 1)))


def test_a_scalar_variable():
    sol = solve_eagerly(Case(lambda x: (x[0] - 2) ** 2, [0], [2]))
    assert is_successful(sol.result)
    with jax.disable_jit():
        scalar = optx.minimise(
            lambda x, _: (x - 2) ** 2, SLSQP(bounds=Bounds(upper=1)), 0
        )
    assert scalar.value == pytest.approx(1, abs=1e-15) and scalar.value.shape == ()
