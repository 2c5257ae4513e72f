"""The quasi-Newton models, against the textbook recursion."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slsqp_jax import lbfgs_should_skip
from slsqp_jax._hessian.base import Secant
from slsqp_jax._hessian.bfgs import DenseBFGS
from slsqp_jax._hessian.lbfgs import LBFGS

N, MEMORY = 7, 3
DENSE, LIMITED = DenseBFGS(), LBFGS(MEMORY)
both = pytest.mark.parametrize("model", [DENSE, LIMITED], ids=["dense", "limited"])
seeds = st.integers(0, 2**32 - 1)


@eqx.filter_jit
def update(model, state, s, y):
    return model.update(state, Secant(s, y, model.matrix(state).mv(s)))


@eqx.filter_jit
def dense(model, state):
    return model.matrix(state).dense()


def trained(model, seed, steps=5, hessian=None):
    rng = np.random.default_rng(seed)
    if hessian is None:
        root = rng.normal(size=(N, N))
        hessian = 5 * np.eye(N) + 0.1 * root @ root.T
    state, pairs = model.init(jnp.ones(N)), []
    for s in rng.normal(size=(steps, N)):
        pairs.append((s, hessian @ s))
        state, _ = update(model, state, *map(jnp.array, pairs[-1]))
    return state, pairs


@both
@given(seed=seeds)
def test_secant_condition(model, seed):
    state, pairs = trained(model, seed)
    s, y = pairs[-1]
    np.testing.assert_allclose(dense(model, state) @ s, y, atol=1e-10)


@given(seed=seeds, steps=st.integers(1, 8))
def test_compact_form_equals_the_recursion(seed, steps):
    state, pairs = trained(LIMITED, seed, steps)
    b = np.diag(state.diagonal)
    for s, y in pairs[-MEMORY:]:
        b = b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(y, y) / (s @ y)
    np.testing.assert_allclose(dense(LIMITED, state), b, atol=1e-9)
    np.testing.assert_allclose(
        LIMITED.matrix(state).mv(jnp.ones(N)), b.sum(1), atol=1e-9
    )


@both
@given(seed=seeds)
def test_negative_curvature_leaves_the_model_positive(model, seed):
    state, _ = trained(model, seed, 8, np.diag(np.linspace(-3, 3, N)))
    assert np.linalg.eigvalsh(dense(model, state)).min() > 0


@pytest.mark.parametrize("build", [DenseBFGS, LBFGS])
@pytest.mark.parametrize("threshold", [0.0, 0.5])
def test_damping_threshold(build, threshold):
    model, s = build(damping_threshold=threshold), jnp.ones(N)
    state, skipped = update(model, model.init(jnp.ones(N)), s, -s)
    assert skipped == (threshold == 0)
    assert s @ dense(model, state) @ s / N == pytest.approx(threshold or 1)


@both
@pytest.mark.parametrize("s, y", [(0.0, 1.0), (1.0, np.nan), (1.0, np.inf)])
def test_a_useless_pair_changes_nothing(model, s, y):
    state, _ = trained(model, 0)
    after, skipped = update(model, state, s * jnp.ones(N), y * jnp.ones(N))
    assert skipped
    np.testing.assert_allclose(dense(model, after), dense(model, state), atol=1e-12)


def test_should_skip():
    s = jnp.array([1.0, 1.0])
    assert not lbfgs_should_skip(s, 1e-200 * s)
    assert not lbfgs_should_skip(jnp.array([1e9, 1e-9]), jnp.array([1e-9, 1e9]))
    assert lbfgs_should_skip(s, -s)
    assert lbfgs_should_skip(s, jnp.array([1.0, -1.0 + 1e-14]))


def test_a_separable_hessian_is_found_in_two_pairs():
    curvature = np.logspace(0, 0.6, N)
    state, _ = trained(LIMITED, 0, 2, np.diag(curvature))
    np.testing.assert_allclose(dense(LIMITED, state), np.diag(curvature), atol=1e-9)


def test_diagonal_limits():
    model = LBFGS(MEMORY, diag_floor=2.0, diag_ceil=3.0)
    state, _ = trained(model, 0, 2, np.diag(np.logspace(0, 0.6, N)))
    assert (state.diagonal.min(), state.diagonal.max()) == (2, 3)


@both
def test_resets(model):
    state, pairs = trained(model, 0)
    yes, no, twos = jnp.array(True), jnp.array(False), 2 * jnp.ones(N)
    b = dense(model, state)
    np.testing.assert_array_equal(dense(model, model.soften(state, no)), b)
    np.testing.assert_array_equal(dense(model, model.restart(state, no, twos)), b)
    np.testing.assert_allclose(
        dense(model, model.restart(state, yes, twos)), 2 * np.eye(N)
    )
    soft = dense(model, model.soften(state, yes))
    if model is DENSE:
        np.testing.assert_allclose(soft, np.diag(np.diag(b)))
    else:
        np.testing.assert_allclose(soft @ pairs[-1][0], pairs[-1][1])
        assert np.linalg.matrix_rank(soft - np.diag(state.diagonal), tol=1e-9) == 2
