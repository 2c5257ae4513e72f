"""The Krylov inner solvers against a dense solve of the working-set system."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from slsqp_jax._kkt.krylov.projected_cg import (
    HRInexactSTCG,
    ProjectedCGCholesky,
    ProjectedCGCraig,
)
from slsqp_jax._kkt.krylov.saddle_point import MinresQLPSolver
from slsqp_jax._kkt.system import WorkingSetSystem
from slsqp_jax._linalg.matrices import Jacobian, MatrixFreeSymmetric

N, M = 12, 4
SOLVERS = [
    ProjectedCGCholesky(),
    ProjectedCGCraig(),
    MinresQLPSolver(),
    HRInexactSTCG(),
]
every_solver = pytest.mark.parametrize(
    "solver", SOLVERS, ids=lambda s: type(s).__name__
)


def problem(seed=0, *, decades=1, m=M, **changes):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    hessian = basis * np.logspace(-decades, 0, N) @ basis.T
    data = dict(
        hessian=hessian,
        diagonal=np.diag(hessian),
        rows=rng.normal(size=(m, N)),
        gradient=rng.normal(size=N),
        rhs=rng.normal(size=m),
        softness=np.full(m, 1e-14),
        free=np.arange(N) != 3,
        active=np.arange(m) != 2,
    )
    data |= changes
    return data | dict(inverse=np.diag(data["free"] / data["diagonal"]))


def with_exact_inverse(p):
    inverse, block = np.zeros((N, N)), np.ix_(p["free"], p["free"])
    inverse[block] = np.linalg.inv(p["hessian"][block])
    return p | dict(inverse=inverse)


def dense_solution(p):
    matrix = np.block(
        [[p["hessian"], -p["rows"].T], [p["rows"], np.diag(p["softness"])]]
    )
    kept = np.r_[p["free"], p["active"]]
    z, rhs = np.zeros(kept.size), np.r_[-p["gradient"], p["rhs"]]
    z[kept] = np.linalg.solve(matrix[np.ix_(kept, kept)], rhs[kept])
    return z[:N], z[N:]


def system_of(p):
    hessian = MatrixFreeSymmetric(lambda v: p["hessian"] @ v, p["diagonal"])
    rest = (p[key] for key in ("gradient", "rhs", "softness", "free", "active"))
    return WorkingSetSystem(hessian, Jacobian(p["rows"]), *rest)


@functools.partial(jax.jit, static_argnums=0)
def solve(solver, p, adaptive_tol=None):
    return solver.solve(system_of(p), lambda v: p["inverse"] @ v, adaptive_tol)


def error(d, p):
    expected = dense_solution(p)[0]
    return np.linalg.norm(d - expected) / np.linalg.norm(expected)


def row_error(d, p):
    return np.linalg.norm((p["rows"] @ d - p["rhs"])[p["active"]])


CASES = {
    "rigid": problem(),
    "soft": problem(softness=np.array([1.0, 1e-14, 1.0, 1e3])),
    "ill-conditioned": problem(decades=7),
    "preconditioned": with_exact_inverse(problem(decades=7)),
    "no active row": problem(active=np.zeros(M, bool)),
    "no free variable": problem(free=np.zeros(N, bool), softness=np.ones(M)),
    "vertex": problem(free=np.arange(N) < 3),
    "zero row": problem(rows=np.eye(M, N), softness=np.full(M, 1e-3)),
    "solved": problem(gradient=np.zeros(N), rhs=np.zeros(M)),
}


@every_solver
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_a_dense_solve(solver, case):
    p = CASES[case]
    result = solve(solver, p)
    assert result.converged
    for actual, expected in zip(
        (result.d, result.multipliers), dense_solution(p), strict=True
    ):
        assert_allclose(actual, expected, atol=1e-7 * np.abs(expected).max(), rtol=0)
    assert not result.d[~p["free"]].any()
    assert not result.multipliers[~p["active"]].any()


@every_solver
def test_dependent_rows(solver):
    p = problem()
    p["rows"][3], p["rhs"][3] = (p[k][0] - 2 * p[k][1] for k in ("rows", "rhs"))
    result = solve(solver, p)
    residual = p["hessian"] @ result.d + p["gradient"] - result.multipliers @ p["rows"]
    assert result.converged and error(result.d, p) < 1e-8
    assert_allclose(residual[p["free"]], 0, atol=1e-8)


@every_solver
@pytest.mark.parametrize("f", [1e-8, 1e8])
def test_units_do_not_matter(solver, f):
    p, x, c = problem(), np.logspace(-4, 4, N), np.array([1e8, 1e-8, 1.0, 1e3])
    rescaled = problem(
        hessian=f * x[:, None] * p["hessian"] * x,
        diagonal=f * x**2 * p["diagonal"],
        rows=c[:, None] * p["rows"] * x,
        gradient=f * x * p["gradient"],
        rhs=c * p["rhs"],
        softness=c**2 / f * p["softness"],
    )
    result = solve(solver, rescaled)
    assert result.converged and error(x * result.d, p) < 1e-8
    assert_allclose(result.multipliers * c / f, dense_solution(p)[1], atol=1e-8)


@every_solver
@pytest.mark.parametrize("active", [True, False])
def test_negative_curvature_gives_a_feasible_step_and_says_so(solver, active):
    p = problem(hessian=-np.eye(N), active=np.full(M, active))
    result = solve(solver, p)
    assert not result.converged and np.isfinite(result.multipliers).all()
    assert row_error(result.d, p) < 1e-10 and np.isfinite(result.d).all()


@every_solver
def test_a_hessian_that_is_not_finite_gives_a_finite_failure(solver):
    result = solve(solver, problem(hessian=np.full((N, N), np.nan)))
    assert not result.converged
    assert np.isfinite(np.r_[result.d, result.multipliers]).all()


@every_solver
def test_a_float32_batch_without_a_preconditioner(solver):
    problems = [problem(seed) for seed in range(3)]
    batch = jax.tree.map(lambda *a: np.stack(a), *problems)
    batch = {k: a if a.dtype == bool else a.astype("f4") for k, a in batch.items()}
    lowered = jax.jit(jax.vmap(lambda p: solver.solve(system_of(p)))).lower(batch)
    result = lowered.compile()(batch)
    assert result.d.dtype == jnp.float32 and result.converged.all()
    assert "xf64>" not in lowered.as_text()
    assert max(map(error, np.asarray(result.d), problems)) < 1e-4


@every_solver
def test_no_rows(solver):
    p = with_exact_inverse(problem(m=0))
    result = solve(solver, p)
    assert result.converged and error(result.d, p) < 1e-10


@pytest.mark.parametrize(
    "solver",
    [
        ProjectedCGCholesky(max_cg_iter=M + 1),
        HRInexactSTCG(ProjectedCGCholesky(max_cg_iter=M + 1)),
        MinresQLPSolver(max_iter=4),
    ],
)
def test_an_exact_preconditioner_fits_in_a_budget_that_a_diagonal_does_not(solver):
    p = problem(decades=3)
    assert not solve(solver, p).converged
    result = solve(solver, with_exact_inverse(p))
    assert result.converged and error(result.d, p) < 1e-8


@pytest.mark.parametrize(
    "solver, adaptive_tol",
    [
        (ProjectedCGCholesky(cg_tol=0.2), None),
        (ProjectedCGCholesky(), 0.2),
        (HRInexactSTCG(ProjectedCGCraig(), cg_tol=0.2), None),
        (HRInexactSTCG(), 0.2),
        (MinresQLPSolver(tol=0.2), None),
    ],
)
def test_a_loose_tolerance_gives_a_rough_but_feasible_step(solver, adaptive_tol):
    p = problem()
    result = solve(solver, p, adaptive_tol)
    assert result.converged and 1e-3 < error(result.d, p) < 0.7
    assert row_error(result.d, p) < 1e-10


@pytest.mark.parametrize("kind", [ProjectedCGCholesky, HRInexactSTCG])
def test_cg_regularization_refuses_weak_curvature(kind):
    p = problem(decades=3)
    result = solve(dataclasses.replace(kind(), cg_regularization=0.5), p)
    assert not result.converged and error(result.d, p) > 0.1


def test_craig_settings_limit_the_accuracy_of_the_projection():
    p = problem()

    def infeasibility(**settings):
        return row_error(solve(ProjectedCGCraig(**settings), p).d, p)

    assert infeasibility() < 1e-10
    assert infeasibility(craig_tol=0.5) > 1e-5
    assert infeasibility(craig_max_iter=1) > 1e-5


@pytest.mark.parametrize(
    "settings, rounds",
    [
        ({}, 1),
        ({"proj_refine_max_iter": 0}, 0),
        ({"proj_refine_atol": 1e3}, 0),
        ({"proj_refine_rtol": 1e3}, 0),
    ],
)
def test_minres_returns_a_truncated_step_to_the_rows(settings, rounds):
    p = problem()
    settings = {"max_iter": 2, "proj_refine_rtol": 1e-12} | settings
    result = solve(MinresQLPSolver(**settings), p)
    assert result.n_proj_refinements == rounds
    assert (result.proj_residual < 1e-10) == (rounds > 0)
    assert_allclose(result.proj_residual, row_error(result.d, p), atol=1e-10)


def test_minres_takes_the_shortest_step_when_the_hessian_is_singular():
    curvatures = np.r_[np.zeros(6), np.ones(6)]
    p = problem(hessian=np.diag(curvatures), diagonal=np.ones(N), free=np.ones(N, bool))
    p |= dict(gradient=curvatures * p["gradient"], active=np.ones(M, bool))
    matrix = np.block([[p["hessian"], p["rows"].T], [p["rows"], np.zeros((M, M))]])
    expected = np.linalg.pinv(matrix) @ np.r_[-p["gradient"], p["rhs"]]
    result = solve(MinresQLPSolver(), p)
    assert result.converged
    assert_allclose(result.d, expected[:N], atol=1e-8)


def test_stcg_reports_the_projected_gradient():
    p = problem(rhs=np.zeros(M), diagonal=np.full(N, 3.0))
    rows, gradient = p["rows"][np.ix_(p["active"], p["free"])], p["gradient"][p["free"]]
    expected = np.linalg.norm(gradient - np.linalg.pinv(rows) @ rows @ gradient)
    assert_allclose(solve(HRInexactSTCG(), p).projected_grad_norm, expected)


def test_stcg_refuses_a_solver_without_a_projector():
    with pytest.raises(NotImplementedError, match="`inner`.*MinresQLPSolver"):
        HRInexactSTCG(inner=MinresQLPSolver())


@pytest.mark.parametrize(
    "kind, name, value",
    [
        (ProjectedCGCholesky, "max_cg_iter", 0),
        (ProjectedCGCholesky, "cg_tol", float("nan")),
        (ProjectedCGCraig, "cg_regularization", -1.0),
        (ProjectedCGCraig, "craig_tol", 1.0),
        (ProjectedCGCraig, "craig_max_iter", 0),
        (HRInexactSTCG, "cg_tol", -1.0),
        (MinresQLPSolver, "max_iter", 0),
        (MinresQLPSolver, "tol", -1.0),
        (MinresQLPSolver, "proj_refine_max_iter", -1),
        (MinresQLPSolver, "proj_refine_atol", -1.0),
        (MinresQLPSolver, "proj_refine_rtol", float("inf")),
    ],
)
def test_a_bad_setting_is_named(kind, name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        kind(**{name: value})
