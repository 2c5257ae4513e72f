"""NNLS, LDP and LSEI, against SciPy and against planted solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slsqp_jax.lsq import STATUS, ldp, lsei, nnls

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("m, n", [(9, 7), (5, 9), (40, 4)])
@settings(max_examples=100)
@given(seed=seeds, kind=st.sampled_from(["full", "low rank", "repeated", "scaled"]))
def test_nnls_agrees_with_scipy(m, n, seed, kind):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(m, n)), rng.normal(size=m)
    if kind == "low rank":
        a = rng.integers(-3, 4, (m, 3)) @ rng.integers(-3, 4, (3, n)) / 1.0
    elif kind == "repeated":
        a[:, 1], a[:, 2], a[:, 3] = a[:, 0], 0, -2 * a[:, 0]
    elif kind == "scaled":
        a *= np.logspace(-4, 4, n)
    x, residual = scipy.optimize.nnls(a, b, maxiter=100)
    found = nnls(a, b)
    assert found.status == STATUS.successful
    # The KKT conditions prove the minimum, even where SciPy takes in a dependent
    # column.
    gradient = a.T @ (a @ found.x - b)
    assert found.x.min() >= 0 and found.x @ found.multipliers == 0
    assert np.all(abs(found.multipliers - gradient) <= 1e-9 * np.abs(a).max(0))
    if kind in ("full", "scaled"):
        assert_allclose(found.x, x, rtol=1e-7, atol=1e-11)
    if x.max() < 1e9:
        assert_allclose(found.residual_norm, residual, atol=1e-9)


def planted(seed, degenerate):
    """Eight inequalities and two equalities on five variables, and their answer."""
    rng = np.random.default_rng(seed)
    e, c, g = (rng.normal(size=(rows, 5)) for rows in (7, 2, 8))
    x, eq, ineq = rng.normal(size=5), rng.normal(size=2), np.zeros(8)
    ineq[:2], slack = (
        rng.uniform(0.1, 2, 2),
        rng.uniform(0.1, 2, 8) * (np.arange(8) > 1),
    )
    if degenerate:
        g[2], g[3], g[4], slack[2:5] = g[0], c[0], 0, 0
    f = e @ x - e @ np.linalg.solve(e.T @ e, c.T @ eq + g.T @ ineq)
    return (e, f, c, c @ x, g, g @ x - slack), x, eq, ineq


@settings(max_examples=100)
@given(seed=seeds, degenerate=st.booleans())
def test_lsei_finds_a_planted_solution(seed, degenerate):
    (e, f, c, d, g, h), x, eq, ineq = planted(seed, degenerate)
    found = lsei(e, f, c, d, g, h)
    assert found.status == STATUS.successful
    assert_allclose(found.x, x, atol=1e-9)
    assert_allclose(found.residual_norm, np.linalg.norm(e @ x - f))
    forces = c.T @ found.multipliers_eq + g.T @ found.multipliers_ineq
    assert_allclose(forces, c.T @ eq + g.T @ ineq, atol=1e-8)
    if not degenerate:
        assert_allclose(found.multipliers_ineq, ineq, atol=1e-8)


@given(seed=seeds, size=st.sampled_from([1e-12, 1.0, 1e12]))
def test_ldp_finds_a_planted_solution_of_any_size(seed, size):
    rng = np.random.default_rng(seed)
    g, multipliers = rng.normal(size=(6, 4)), size * np.array([1, 2, 0, 0, 0, 0.0])
    x = g.T @ multipliers
    found = ldp(g, g @ x - size * np.array([0, 0, 1, 2, 3, np.inf]))
    assert found.status == STATUS.successful
    assert_allclose(found.x, x, atol=1e-10 * size)
    assert_allclose(found.multipliers, multipliers, atol=1e-9 * size)


def test_each_member_of_a_batch_has_its_own_status():
    (e, f, c, d, g, h), x, *_ = planted(0, False)
    batch = [np.stack([array] * 5) for array in (e, f, c, d, g, h)]
    batch[4][1, 1], batch[5][1, 1] = -g[0], 1 - h[0]
    batch[2][2, 1] = 2 * c[0]
    batch[0][3] = 0
    batch[5][4, 7] = np.nan
    found = jax.jit(jax.vmap(lsei))(*batch)
    wanted = "successful", "infeasible", "singular", "singular", "nonfinite"
    for i, name in enumerate(wanted):
        assert (found.status == getattr(STATUS, name))[i]
    assert_allclose(found.x[0], x)


def test_parts_of_the_problem_may_be_left_out():
    eye, target = np.eye(2), [1, 2]
    assert_allclose(lsei(eye, target).x, target)
    assert_allclose(lsei(eye, target, G=[[0, -1]], h=[0]).x, [1, 0], atol=1e-14)
    assert_allclose(lsei(eye, target, eye, [3, 4]).multipliers_eq, [2, 2])
    assert lsei(eye, target, np.ones((3, 2)), np.ones(3)).status == STATUS.singular


def test_float32_and_the_iteration_limit():
    found = nnls(np.eye(3, dtype=np.float32), [1, 2, -3], max_iter=1)
    assert found.x.dtype == jnp.float32 and found.status == STATUS.max_iter_reached
    assert_allclose(found.x, [0, 2, 0])


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`A` and `b` must have shapes"):
        nnls(np.eye(3), np.ones(2))
    with pytest.raises(ValueError, match="`G` and `h` must be given together"):
        lsei(np.eye(2), np.ones(2), G=np.eye(2))
    with pytest.raises(ValueError, match="`max_iter`"):
        ldp(np.eye(2), np.ones(2), max_iter=0)
    with pytest.raises(RuntimeError, match="cannot be differentiated"):
        jax.jacfwd(lambda b: nnls(np.eye(2), b).x)(jnp.ones(2))


def test_lsei_meets_its_rows_when_the_free_minimum_is_far_away():
    e, f = jnp.eye(2), jnp.array([-3e9, -7e9])
    g, h = jnp.array([[3.0, 1.0], [1.0, 7.0]]), jnp.array([0.5, 1.5])
    found = lsei(e, f, G=g, h=h)
    assert_allclose(found.x, [0.1, 0.2], rtol=1e-12)
