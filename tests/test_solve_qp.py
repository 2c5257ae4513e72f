"""`solve_qp` against planted solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slsqp_jax._kkt.krylov.projected_cg import ProjectedCGCholesky
from slsqp_jax._kkt.system import AbstractInnerSolver, InnerSolveResult
from slsqp_jax._qp.matrix_free.solve_qp import solve_qp

N, M_EQ, M_INEQ = 8, 2, 20
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def planted(rng, *, degenerate=False, rank=N, at_origin=False):
    """A QP and a solution. If `degenerate`, more rows than variables pass through it,
    some repeated, opposed or dependent, and half with no multiplier."""
    factor = rng.normal(size=(N, N + 2))[:, : rank + 2 * (rank == N)]
    H, A_eq = factor @ factor.T, rng.normal(size=(M_EQ, N))
    A, touching = rng.normal(size=(M_INEQ, N)), np.arange(M_INEQ) < 3
    lam = touching * rng.uniform(0.5, 2, M_INEQ)
    if degenerate:
        A, touching = np.round(A), np.arange(M_INEQ) < 14
        A[1], A[3], A[4], A_eq[1] = A[0], -A[2], A[5] + A[6], 2 * A_eq[0]
        lam = touching * rng.integers(0, 2, M_INEQ) * 1.0
    d, mu = rng.normal(size=N) * (not at_origin), rng.normal(size=M_EQ)
    g = mu @ A_eq + lam @ A - H @ d
    b = A @ d - ~touching * rng.uniform(0.1, 1, M_INEQ)
    return [H, g, A_eq, A_eq @ d, A, b], (d, mu, lam)


def dense_qp(H, *data, **settings):
    return solve_qp(lambda v: H @ v, *data, **settings)


compiled = jax.jit(dense_qp)


def solve(data, guess=None):
    guess = np.zeros(M_INEQ, bool) if guess is None else guess
    return compiled(*data, initial_active_set=guess)


def solve_with(*data, **settings):
    return jax.jit(lambda: dense_qp(*data, **settings))()


def assert_kkt(data, result, tolerance=1e-6):
    H, g, A_eq, b_eq, A, b = data
    d, mu, lam = map(np.asarray, result[:3])
    assert result.converged and not result.reached_max_iter and not result.ping_ponged
    assert_allclose(H @ d + g, mu @ A_eq + lam @ A, atol=tolerance)
    assert_allclose(A_eq @ d, b_eq, atol=tolerance)
    assert_allclose(np.minimum(A @ d - b, lam), 0, atol=tolerance)


@given(generators, st.sampled_from([1e-8, 1.0, 1e8]))
def test_recovers_a_planted_solution_in_any_units(rng, f):
    (H, g, A_eq, b_eq, A, b), (d, mu, lam) = planted(rng)
    c = 10.0 ** rng.integers(-8, 9, M_INEQ)
    result = solve([f * H, f * g, A_eq, b_eq, c[:, None] * A, c * b])
    assert result.converged and np.array_equal(result.active_set, lam > 0)
    assert_allclose(result.d, d, atol=1e-6)
    assert_allclose(result.multipliers_eq / f, mu, atol=1e-6)
    assert_allclose(result.multipliers_ineq * c / f, lam, atol=1e-6)


@pytest.mark.parametrize("rank", [N, 3, 0])
@given(rng=generators, at_origin=st.booleans(), warm=st.booleans())
def test_degenerate_and_semidefinite_problems(rank, rng, at_origin, warm):
    data, _ = planted(rng, degenerate=True, rank=rank, at_origin=at_origin)
    assert_kkt(data, solve(data, warm & (rng.random(M_INEQ) < 0.6)))


def test_a_right_guess_takes_one_pass():
    data, (_, _, lam) = planted(np.random.default_rng(0))
    assert solve(data, lam > 0).iterations == 1 < solve(data).iterations


@given(generators, st.sampled_from(["infeasible", "unbounded", "concave", "nan"]))
def test_no_solution_is_never_called_converged(rng, flaw):
    data, _ = planted(rng, degenerate=True, rank=0 if flaw == "unbounded" else N)
    H, g, A_eq, b_eq, A, b = data
    if flaw == "infeasible":
        b[3] += 1e-3
    elif flaw == "nan":
        b[-1] = np.nan
    else:
        A_eq[:, 0], A[:, 0], b_eq[:], b[:], g[0] = 0, 0, 0, -1, 1
        H[0], H[:, 0] = 0, 0
        H[0, 0] = -1.0 * (flaw == "concave")
    result = solve(data)
    assert not result.converged and np.isfinite(result.d).all()


def test_a_float32_batch():
    problems = [planted(np.random.default_rng(seed)) for seed in range(4)]
    data, (d, _, _) = jax.tree.map(lambda *a: np.stack(a).astype("f4"), *problems)
    result = jax.jit(jax.vmap(dense_qp))(*data)
    assert result.converged.all() and result.d.dtype == jnp.float32
    assert result.iterations.dtype == jnp.int32
    assert_allclose(result.d, d, atol=1e-3)


def corner(b, **settings):
    """Minimise |d - (1, 1)|^2 / 2 subject to d >= b."""
    return solve_with(
        np.eye(2), -np.ones(2), None, None, np.eye(2), np.array(b), **settings
    )


def test_max_iter_ends_the_iteration():
    result = corner([2.0, 2.0], max_iter=2)
    assert result.reached_max_iter and not result.converged


@pytest.mark.parametrize(
    "settings, enters",
    [
        ({"expand_factor": 0.0}, True),
        ({"expand_factor": 1e6}, False),
        ({"tol": 1e-4}, False),
    ],
)
def test_the_working_tolerance_decides_a_marginal_row(settings, enters):
    result = corner([2.0, 1 + 1e-6], **settings)
    assert result.converged and result.active_set[1] == enters


def test_the_drop_floor_keeps_a_row_without_claiming_success():
    b, guess = [2.0, 1 - 1e-4], np.ones(2, bool)
    dropped = corner(b, initial_active_set=guess, mult_drop_floor=1e-5)
    kept = corner(b, initial_active_set=guess, mult_drop_floor=1e-3)
    assert dropped.converged and not dropped.active_set[1]
    assert kept.active_set[1] and not kept.converged


class WrongSigns(AbstractInnerSolver):
    def solve(self, system, precond_fn=None, adaptive_tol=None):
        result = ProjectedCGCholesky().solve(system)
        return InnerSolveResult(result.d, -result.multipliers, result.converged)


def test_the_ping_pong_detector_stops_a_cycle_without_claiming_success():
    settings = {"inner_solver": WrongSigns(), "max_iter": 8}
    stopped = corner([2.0, 0.0], ping_pong_threshold=2, **settings)
    assert stopped.ping_ponged and not stopped.converged and stopped.iterations < 8


def test_either_kind_of_scaling_lets_one_cg_step_solve_a_diagonal_problem():
    diagonal = jnp.array([1.0, 1e-2])
    data = np.diag(diagonal), np.ones(2)
    settings = {"inner_solver": ProjectedCGCholesky(max_cg_iter=1), "max_iter": 2}
    assert not solve_with(*data, **settings).converged
    for scaling in (
        {"precond_fn": lambda v: v / diagonal},
        {"hessian_diagonal": diagonal},
    ):
        result = solve_with(*data, **settings, **scaling)
        assert result.converged and result.multipliers_ineq.shape == (0,)
        assert_allclose(result.d, [-1, -100])


@pytest.mark.parametrize(
    "name, arguments",
    [
        ("b_eq", {"A_eq": np.ones((1, 2))}),
        ("A_ineq", {"A_ineq": np.ones((1, 3)), "b_ineq": np.ones(1)}),
        ("initial_active_set", {"initial_active_set": np.ones(1, bool)}),
        ("hessian_diagonal", {"hessian_diagonal": np.ones(3)}),
        ("max_iter", {"max_iter": 0}),
        ("tol", {"tol": -1.0}),
        ("expand_factor", {"expand_factor": -1.0}),
        ("mult_drop_floor", {"mult_drop_floor": -1.0}),
        ("ping_pong_threshold", {"ping_pong_threshold": 0}),
    ],
)
def test_a_bad_argument_is_named(name, arguments):
    with pytest.raises(ValueError, match=f"`{name}`"):
        solve_with(np.eye(2), np.ones(2), **arguments)
