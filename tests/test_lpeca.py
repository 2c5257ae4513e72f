"""LPEC-A against its formulas, planted active sets and SciPy's LP solver."""

import functools
import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from slsqp_jax import lpeca
from slsqp_jax._linalg.matrices import Jacobian
from slsqp_jax._qp.lpeca.estimate import Linearisation, Multipliers
from slsqp_jax._qp.lpeca.predict import predict_working_set

N, M_EQ, M_INEQ = 7, 2, 6
ACTIVE = np.arange(M_INEQ) < 3
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
identify = jax.jit(
    lpeca.identify_active_set_lpeca,
    static_argnames=("sigma", "beta", "trust_threshold"),
)


def near_solution(rng, distance):
    """Data at `distance` from a KKT point, whose third active row has no multiplier."""
    A, A_eq = rng.normal(size=(M_INEQ, N)), rng.normal(size=(M_EQ, N))
    lam, mu = np.array([1.0, 2, 0, 0, 0, 0]), rng.normal(size=M_EQ)
    step = distance * rng.normal(size=N)
    c = np.where(ACTIVE, 0, 1.0) + A @ step
    return [c, A_eq @ step, lam @ A + mu @ A_eq + step, A, A_eq, lam, mu]


@given(generators)
def test_rho_bar_matches_its_formula(rng):
    c, c_eq, g, A, A_eq, lam, mu = data = near_solution(rng, 1.0)
    expected = np.abs(np.r_[g - lam @ A - mu @ A_eq, c_eq, c[c <= 0]]).sum()
    expected += np.sqrt((c * lam)[c > 0]).sum()
    assert_allclose(jax.jit(lpeca.compute_rho_bar)(*data), expected)


def test_a_batch_finds_strongly_and_weakly_active_rows():
    batch = [near_solution(np.random.default_rng(seed), 1e-10) for seed in range(8)]
    result = jax.vmap(identify)(*map(np.stack, zip(*batch, strict=True)))
    assert result.valid.all() and not result.capped.any()
    assert (np.asarray(result.predicted) == ACTIVE).all()


def with_values(c, rho_bar):
    """Data with the given inequality values and proximity."""
    zeros = np.zeros(M_INEQ), np.zeros(M_EQ)
    rows = np.ones((M_INEQ, N)), np.ones((M_EQ, N))
    return np.array(c), np.array([rho_bar, 0.0]), np.zeros(N), *rows, *zeros


@pytest.mark.parametrize(
    "settings, threshold",
    [({}, (0.5 / 15) ** 0.9), ({"sigma": 0.5, "beta": 0.02}, 0.1)],
)
def test_the_threshold(settings, threshold):
    data = with_values(threshold * np.array([0, 0.5, 0.999, 1.001, 2, 9]), 0.5)
    assert_array_equal(identify(*data, **settings).predicted, ACTIVE)


def test_the_trust_gate():
    data = with_values(np.where(ACTIVE, 0, 9.0), 2.0)
    refused, trusted = identify(*data), identify(*data, trust_threshold=2.0)
    assert not refused.valid and not refused.predicted.any() and refused.rho_bar == 2
    assert trusted.valid and np.array_equal(trusted.predicted, ACTIVE)
    assert not identify(*with_values(np.zeros(M_INEQ), np.nan)).valid


def test_the_size_cap_keeps_the_smallest_values():
    result = identify(*with_values([3e-3, -1e-3, 4e-3, 0, 2e-3, 1e-3], 0.5))
    assert result.capped
    assert_array_equal(result.predicted, [False, True, False, True, True, True])


LAMBDA_BOUND = 1.5
fit = jax.jit(
    functools.partial(lpeca.solve_lpeca_lp, lambda_bound=LAMBDA_BOUND, max_iter=20_000)
)


@given(generators, st.sampled_from([1e-3, 1.0]))
def test_the_lp_agrees_with_scipy(rng, distance):
    c, c_eq, g, A, A_eq = near_solution(rng, distance)[:5]
    reference = linprog(
        np.r_[np.maximum(c, 0), np.zeros(M_EQ), np.ones(2 * N)],
        A_eq=np.c_[A.T, A_eq.T, np.eye(N), -np.eye(N)],
        b_eq=g,
        bounds=[(0, LAMBDA_BOUND)] * M_INEQ
        + [(None, None)] * M_EQ
        + [(0, None)] * 2 * N,
    )
    lam, mu = map(np.asarray, fit(c, c_eq, g, A, A_eq))
    value = np.maximum(c, 0) @ lam + np.abs(g - lam @ A - mu @ A_eq).sum()
    assert lam.min() >= 0 and lam.max() <= LAMBDA_BOUND
    assert_allclose(value, reference.fun, atol=1e-4)


def bounded_point(dtype=float):
    """A KKT point with an equality, an inactive row, and three variables at a bound."""
    rows, inf = np.random.default_rng(0).normal(size=(2, N)), np.inf
    to_lower = np.array([0, 0.5, inf, 0, 2, inf, inf])
    to_upper = np.array([0.5, 0, inf, inf, inf, 3, inf])
    lam, lower, upper = np.array([-1.0, 0]), 2 * np.eye(N)[0], np.eye(N)[1]
    gradient = lam @ rows + lower - upper
    arrays = gradient, rows, [0, 1], to_lower, to_upper, lam, lower, upper
    gradient, rows, *rest = (jnp.asarray(a, dtype) for a in arrays)
    point = Linearisation(gradient, Jacobian(rows), *rest[:3], m_eq=1)
    return point, Multipliers(*rest[3:])


def assert_finds_the_bounds(prediction):
    assert np.all(prediction.valid) and not np.any(prediction.rows)
    assert_array_equal(np.flatnonzero(prediction.at_lower), [0, 3])
    assert_array_equal(np.flatnonzero(prediction.at_upper), [1])


def test_bounds_act_as_identity_rows_would():
    point, multipliers = bounded_point()
    multipliers = multipliers._replace(lower=multipliers.lower + 1e-4)
    prediction = jax.jit(predict_working_set)(point, multipliers)
    assert_finds_the_bounds(prediction)

    rows, finite = np.asarray(point.jacobian.matrix), np.isfinite(point.slacks)
    A = np.r_[rows[1:], np.eye(N), -np.eye(N)][finite]
    lam = np.r_[multipliers.constraints[1:], multipliers.lower, multipliers.upper][
        finite
    ]
    c, c_eq, mu = np.asarray(point.slacks)[finite], np.zeros(1), np.array([-1.0])
    expected = identify(c, c_eq, point.gradient, A, rows[:1], lam, mu)
    assert_allclose(prediction.rho_bar, expected.rho_bar)


def test_the_lp_rescues_useless_multipliers_and_leaves_logging_alone():
    point, multipliers = bounded_point(jnp.float32)
    useless = jax.tree.map(jnp.zeros_like, multipliers)
    batch = jax.tree.map(lambda a: a[None], (point, useless))
    root = logging.getLogger()
    before = list(root.handlers), root.level
    predict = jax.jit(jax.vmap(functools.partial(predict_working_set, use_lp=True)))
    prediction = predict(*batch)
    assert (root.handlers, root.level) == before
    assert prediction.rho_bar.dtype == jnp.float32
    assert_finds_the_bounds(prediction)
    assert not jax.jit(predict_working_set)(point, useless).valid


def test_without_mpax_only_the_lp_fails(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpax", None)
    data = near_solution(np.random.default_rng(0), 1e-10)
    assert jax.jit(lpeca.compute_lpeca_active_set)(*data).valid
    with_lp = functools.partial(lpeca.compute_lpeca_active_set, use_lp=True)
    with pytest.raises(ImportError, match=r'pip install "\.\[extras\]"'):
        jax.eval_shape(with_lp, *data)


@pytest.mark.parametrize(
    "name, value",
    [("sigma", 1.0), ("beta", 0.0), ("trust_threshold", -1.0), ("lp_max_iter", 0)],
)
def test_a_bad_setting_is_named(name, value):
    data = near_solution(np.random.default_rng(0), 0.0)
    with pytest.raises(ValueError, match=f"`{name}`"):
        lpeca.compute_lpeca_active_set(*map(jnp.asarray, data), **{name: value})
