"""The Krylov kernels against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slsqp_jax._kkt.krylov.cg import Stopping, inexact_stcg, projected_cg
from slsqp_jax._kkt.krylov.craig import craig
from slsqp_jax._kkt.krylov.minres_qlp import minres_qlp
from slsqp_jax._kkt.krylov.projection import cholesky_projection
from slsqp_jax._kkt.krylov.scaled import ScaledSystem
from slsqp_jax._kkt.system import WorkingSetSystem
from slsqp_jax._linalg.matrices import Jacobian, MatrixFreeSymmetric

N, M = 16, 5
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def symmetric(rng, *, nullity=0, negative=0, decades=1):
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    spectrum = 10 ** rng.uniform(-decades, 0, N)
    spectrum[:nullity] = 0
    spectrum[nullity : nullity + negative] *= -1
    matrix = basis * spectrum @ basis.T
    return (matrix + matrix.T) / 2


def assert_near(actual, expected, tolerance):
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


@jax.jit
def run_minres(matrix, rhs, weights, definite=False):
    return minres_qlp(
        lambda v: matrix @ v, rhs, lambda v: weights * v, 1e-13, 200, definite
    )


def minres(matrix, rhs, weights=None, definite=False):
    weights = np.ones(N) if weights is None else weights
    return run_minres(matrix, rhs, weights, np.bool_(definite))


@given(generators, st.integers(0, N), st.sampled_from([1e-8, 1.0, 1e8]))
def test_minres_solves_indefinite_systems(rng, negative, scale):
    matrix = scale * symmetric(rng, negative=negative, decades=3)
    rhs = rng.normal(size=N)
    result = minres(matrix, rhs, rng.uniform(0.5, 2, N))
    assert result.converged and not result.singular
    assert_near(result.x, np.linalg.solve(matrix, rhs), 1e-9)


@given(generators, st.integers(1, N - 1), st.booleans())
def test_minres_finds_the_shortest_solution(rng, nullity, consistent):
    matrix, rhs = symmetric(rng, nullity=nullity, negative=4), rng.normal(size=N)
    rhs = matrix @ rhs if consistent else rhs
    result = minres(matrix, rhs)
    assert result.converged == consistent and result.singular != consistent
    assert_near(result.x, np.linalg.pinv(matrix, 1e-10) @ rhs, 1e-6)


@given(generators)
def test_minres_measures_length_in_the_metric_of_its_preconditioner(rng):
    matrix, rhs = symmetric(rng, nullity=3, negative=4), rng.normal(size=N)
    root = rng.uniform(0.5, 2, N)
    inverse = np.linalg.pinv(root[:, None] * matrix * root, 1e-10)
    assert_near(minres(matrix, rhs, root**2).x, root * (inverse @ (root * rhs)), 1e-5)


@given(generators, st.integers(0, 3))
def test_minres_can_stop_at_negative_curvature(rng, negative):
    matrix, rhs = symmetric(rng, negative=negative), rng.normal(size=N)
    result = minres(matrix, rhs, definite=True)
    assert result.converged == (negative == 0)
    assert result.x @ matrix @ result.x / 2 - rhs @ result.x <= 0


def test_minres_returns_zero_for_a_zero_matrix_or_rhs():
    no_rhs = minres(np.eye(N), np.zeros(N))
    no_matrix = minres(np.zeros((N, N)), np.ones(N))
    assert no_rhs.converged and no_rhs.iterations == 0 and not no_rhs.x.any()
    assert no_matrix.singular and not no_matrix.x.any()


@jax.jit
def run_craig(matrix, rhs):
    tolerance = 1e-13 * jnp.linalg.norm(rhs)
    return craig(lambda x: matrix @ x, lambda y: y @ matrix, rhs, tolerance, 50)


@given(generators, st.integers(0, M))
def test_craig_finds_the_shortest_solution(rng, rank):
    matrix = rng.normal(size=(M, rank)) @ rng.normal(size=(rank, N))
    rhs = matrix @ rng.normal(size=N)
    x, y = run_craig(matrix, rhs)
    assert_near(x, np.linalg.pinv(matrix, 1e-10) @ rhs, 1e-9)
    assert_near(y @ matrix, x, 1e-9)


@jax.jit(static_argnums=0)
def run_cg(kernel, hessian, rows, gradient, rhs):
    operator = MatrixFreeSymmetric(lambda v: hessian @ v, jnp.ones(N))
    masks = jnp.ones(N, bool), jnp.ones(M, bool)
    softness = jnp.full(M, 1e-20)
    system = WorkingSetSystem(operator, Jacobian(rows), gradient, rhs, softness, *masks)
    scaled = ScaledSystem.of(system)
    final = kernel(cholesky_projection(scaled), None, Stopping(1e-12, 200, 1e-15))
    return scaled.step(final.z), scaled.multipliers(final.y), final


def equality_qp(rng):
    return rng.normal(size=(M, N)), rng.normal(size=N), rng.normal(size=M)


@pytest.mark.parametrize("kernel", [projected_cg, inexact_stcg])
class TestProjectedKernels:
    @given(rng=generators, dent=st.sampled_from([0.0, 1.0]))
    def test_only_the_reduced_hessian_need_be_positive(self, kernel, rng, dent):
        rows, gradient, rhs = equality_qp(rng)
        hessian = symmetric(rng, decades=4) - dent * rows.T @ rows
        d, multipliers, final = run_cg(kernel, hessian, rows, gradient, rhs)
        matrix = np.block([[hessian, -rows.T], [rows, np.zeros((M, M))]])
        assert final.converged
        expected = np.linalg.solve(matrix, np.r_[-gradient, rhs])
        assert_near(np.r_[d, multipliers], expected, 1e-8)

    @given(rng=generators)
    def test_negative_curvature_leaves_a_feasible_improvement(self, kernel, rng):
        rows, gradient, rhs = equality_qp(rng)
        hessian = symmetric(rng, negative=M + 1)
        d, _, final = run_cg(kernel, hessian, rows, gradient, rhs)
        shortest = np.linalg.pinv(rows) @ rhs
        values = [v @ hessian @ v / 2 + gradient @ v for v in (d, shortest)]
        assert final.breakdown and not final.converged
        assert_allclose(rows @ d, rhs, atol=1e-8)
        assert values[0] <= values[1] + 1e-10


def test_full_conjugation_needs_fewer_steps_when_ill_conditioned():
    rng = np.random.default_rng(0)
    data = symmetric(rng, decades=9), *equality_qp(rng)
    plain, full = (run_cg(kernel, *data)[2] for kernel in (projected_cg, inexact_stcg))
    assert plain.converged and full.converged and full.iterations < plain.iterations
