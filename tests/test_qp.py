"""The subproblem solver, against planted solutions."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slsqp_jax import QPConfig
from slsqp_jax._kkt.direct import DirectSolver
from slsqp_jax._linalg.matrices import DenseSymmetric, Jacobian, LowRankSymmetric
from slsqp_jax._qp.elastic.block_pivoting import BlockPivoting, admissible
from slsqp_jax._qp.elastic.hybrid import solve_subproblem
from slsqp_jax._qp.elastic.interior_point import interior_point
from slsqp_jax._qp.elastic.problem import Pair, Subproblem

SHAPES = {"dense": (8, 7), "low_rank": (40, 7), "tall": (3, 60)}
CAP = 1e4
seeds = st.integers(0, 2**32 - 1)


def planted(kind, seed, degenerate=False):
    """A QP with two equalities, and the step that solves it."""
    (n, m), rng = SHAPES[kind], np.random.default_rng(seed)
    diagonal, rows = rng.uniform(0.1, 10, n), rng.normal(size=(4, n))
    b, minus = np.diag(diagonal) + rows.T @ rows, -jnp.eye(4)
    low_rank = LowRankSymmetric(jnp.array(diagonal), jnp.array(rows), minus, minus)
    hessian = low_rank if kind == "low_rank" else DenseSymmetric(jnp.array(b))

    a, d = rng.normal(size=(m, n)), rng.normal(size=n)
    side = rng.choice([-1, 0, 0, 1], n)
    active = (rng.random(m) < min(0.5, 2 / m * n / 3)) | (np.arange(m) < 2)
    multipliers = active * rng.uniform(0.1, 2, m) * np.where(np.arange(m) == 0, -1, 1)
    forces = -side * rng.uniform(0.1, 2, n)
    lower = np.where(side < 0, d, d - rng.choice([0.3, np.inf], n))
    upper = np.where(side > 0, d, d + rng.choice([0.3, np.inf], n))
    if degenerate:
        a[1], a[3], a[4], a[5] = 2 * a[0], a[2], 0, a[0] + a[2]
        active |= rng.random(m) < 0.5
        multipliers *= rng.random(m) < 0.6
        forces *= rng.random(n) < 0.6
        lower[0] = upper[0] = d[0]
    values = np.where(active, 0, rng.uniform(0.1, 2, m)) - a @ d
    qp = Subproblem(
        hessian,
        Jacobian(jnp.array(a)),
        gradient=jnp.array(a.T @ multipliers + forces - b @ d),
        values=jnp.array(values),
        centre=jnp.zeros(m),
        softness=jnp.full(m, 1e-14, float),
        lower=Pair(jnp.array(lower), jnp.array([-CAP, -CAP, *np.zeros(m - 2)])),
        upper=Pair(jnp.array(upper), jnp.full(m, CAP, float)),
        unit=Pair(jnp.ones(n), jnp.ones(m)),
        energy=jnp.array(1.0),
    )
    return qp, d


@eqx.filter_jit
def _solve(qp, working_set, config):
    pivoting = BlockPivoting(config, True, DirectSolver().solve, 1e-7)
    return solve_subproblem(qp, admissible(qp, Pair.split(working_set, qp.n)), pivoting)


def solve(qp, working_set=None, **config):
    start = np.zeros(qp.unit.joined().size) if working_set is None else working_set
    return _solve(qp, jnp.asarray(start, jnp.int8), QPConfig(**config))


def assert_solves(qp, solution, d):
    assert solution.converged
    np.testing.assert_allclose(solution.d, d, atol=1e-6)
    z = Pair(solution.d, solution.multipliers)
    moved = Pair.split(z.joined() - qp.residual(z).joined(), qp.n)
    np.testing.assert_allclose(qp.clip(moved).joined(), z.joined(), atol=1e-5)


@pytest.mark.parametrize("kind", SHAPES)
@settings(max_examples=100)
@given(seed=seeds, degenerate=st.booleans())
def test_planted_solution_from_any_working_set(kind, seed, degenerate):
    qp, d = planted(kind, seed, degenerate)
    guess = np.random.default_rng(seed).integers(-1, 2, qp.unit.joined().size)
    assert_solves(qp, solve(qp), d)
    assert_solves(qp, solve(qp, guess), d)


@given(seed=seeds, degenerate=st.booleans())
def test_the_fallback_converges_alone(seed, degenerate):
    qp, d = planted("dense", seed, degenerate)
    final = eqx.filter_jit(interior_point)(qp, jnp.int32(60))
    assert final.converged
    np.testing.assert_allclose(final.z[: d.size], d, atol=1e-5)


def test_a_warm_start_takes_one_pass():
    qp, d = planted("low_rank", 0)
    cold = solve(qp)
    warm = solve(qp, cold.working_set.joined())
    assert_solves(qp, warm, d)
    assert warm.record.iterations == 1 < cold.record.iterations
    # Bounds change in blocks, not one at a time.
    assert 2 * int(cold.record.iterations) < np.count_nonzero(cold.working_set.joined())


def test_inconsistent_rows_give_way_at_the_cap():
    qp, _ = planted("dense", 1)
    a = qp.jacobian.matrix.at[1].set(qp.jacobian.matrix[0])
    values = qp.values.at[1].set(qp.values[0] + 1)
    qp = eqx.tree_at(lambda qp: (qp.jacobian.matrix, qp.values), qp, (a, values))
    solution = solve(qp)
    assert_solves(qp, solution, solution.d)
    assert np.abs(solution.multipliers[:2]).max() == CAP
    # The least total violation of two parallel rows is the gap between them.
    assert np.abs((a @ solution.d + values)[:2]).sum() == pytest.approx(1)


def test_ping_pong_threshold_hands_over_sooner():
    problems = [planted("dense", seed, degenerate=True) for seed in range(20)]
    watched = [solve(qp, ping_pong_threshold=1) for qp, _ in problems]
    caught = [i for i, solution in enumerate(watched) if solution.record.ping_ponged]
    assert caught
    for i in caught:
        assert watched[i].record.used_fallback
        assert not solve(problems[i][0]).record.ping_ponged
        assert_solves(problems[i][0], watched[i], problems[i][1])
