"""The dense QP solvers, the augmented Lagrangian and the Wolfe search, each alone."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

from slsqp_jax import SLSQP, parts
from slsqp_jax._globalisation.direction import direction_along
from slsqp_jax._globalisation.merit_function import MeritFunction
from slsqp_jax._linalg.matrices import DenseSymmetric, Jacobian
from slsqp_jax._problem.scaling import Sizes
from slsqp_jax._solver.slsqp import pose

from .test_qp import planted, seeds

solve = eqx.filter_jit(lambda solver, qp: solver.solve(qp))


@pytest.mark.parametrize(
    "solver, degenerate",
    [
        (parts.GoldfarbIdnani(), False),
        (parts.GoldfarbIdnani(), True),
        (parts.LeastSquaresQP(), False),
    ],
)
@settings(max_examples=100)
@given(seed=seeds)
def test_dense_solvers_find_a_planted_solution(solver, degenerate, seed):
    qp, d = planted("dense", seed, degenerate)
    found = solve(solver, qp)
    assert found.converged and found.multipliers[2:].min() >= 0
    assert_allclose(found.d, d, atol=1e-8)
    force = qp.hessian.mv(found.d) + qp.gradient - qp.jacobian.rmv(found.multipliers)
    free = (qp.lower + 1e-9 < d) & (d < qp.upper - 1e-9)
    assert_allclose(force[free], 0, atol=1e-7)


def test_a_row_that_is_met_just_as_another_leaves_still_enters():
    qp, d = planted("dense", 2**30, degenerate=True)
    found = solve(parts.GoldfarbIdnani(), qp)
    assert found.converged
    assert_allclose(found.d, d, atol=1e-8)


def two_equalities(relaxed_steps=0):
    """Minimise d^2 / 2 with d = 1 and d = 2."""
    one, far = jnp.ones(1), jnp.full(1, jnp.inf, float)
    rows = Jacobian(jnp.ones((2, 1))), jnp.array([-1.0, -2.0])
    return parts.QuadraticProgram(
        DenseSymmetric(jnp.eye(1)),
        0 * one,
        *rows,
        -far,
        far,
        2,
        jnp.zeros(2),
        jnp.int32(relaxed_steps),
    )


def test_split_equalities_give_way_where_whole_ones_cannot():
    dual = parts.GoldfarbIdnani()
    assert not solve(dual, two_equalities()).converged
    whole = solve(parts.AugmentedQP(dual, split_equalities=False), two_equalities())
    assert_allclose([whole.d[0], whole.relaxation], [0, 1], atol=1e-12)
    # The second row keeps half its violation, as d may not pass the first. Its
    # multiplier is weight / 4, and shows the weight rising every 25 steps to its cap.
    for steps, weight in ((24, 1e6), (25, 1e7), (500, 1e12)):
        split = solve(parts.AugmentedQP(dual), two_equalities(steps))
        assert split.converged
        assert_allclose([split.d[0], split.relaxation], [1, 0.5])
        assert_allclose(split.multipliers, [1 - weight / 4, weight / 4])


def line_of(fn, x, d, ineq=None, multipliers=(), last=(), state=None):
    """The augmented Lagrangian along `d`, for a model with B = I."""
    solver, merit = SLSQP(ineq_constraint_fn=ineq), parts.AugmentedLagrangian()
    problem, x = pose(solver, lambda x, _: fn(x), jnp.array(x), None, False)
    point, d, no = problem.evaluate(x), jnp.array(d), jnp.array(False)
    ones = jnp.ones_like(point.c)
    direction = direction_along(
        point,
        d,
        Sizes(jnp.ones_like(x), ones, ones, jnp.ones(())),
        is_equality=problem.is_equality,
        multipliers=jnp.array(multipliers),
        last_multipliers=jnp.array(last),
        curvature=d @ d,
        relaxed=no,
        relaxation=jnp.zeros(()),
        correct=lambda error: 0 * d,
        forced=no,
    )
    state = merit.update(state or merit.init(point.c), direction)
    function = MeritFunction(merit, state, direction)
    return parts.Line.of(problem, function, jnp.zeros(()), 0.0)


def test_the_weights_follow_the_papers_formulas():
    def line(state=None):
        """The QP at 0 has d = (1, 2), with both rows active."""
        return line_of(
            lambda x: 0 * x[0],
            [0.0, 0],
            [1.0, 2],
            lambda x, _: x - np.array([1.0, 2]),
            [1.0, 2],
            [0.0, 0],
            state,
        )

    first = line()
    assert first.slope == pytest.approx(-5 / 2)
    # The least-norm weights are proportional to the squared violations.
    least = 7.5 * np.array([1, 4]) / 17
    assert_allclose(first.merit.state.weights, least)
    assert first.slope_at(first.origin) == pytest.approx(
        float(first.at(1e-7).change) / 1e-7, rel=1e-5
    )

    large = dataclasses.replace(first.merit.state, weights=jnp.array([5.0, 1e4]))
    damped = line(large).merit.state
    assert_allclose(damped.weights, [5, np.sqrt(1e4 * (least[1] + 1))])
    assert (first.merit.state.margin, damped.margin) == (1, 2)


def test_slacks_are_reset_to_their_best_values():
    state = parts.AugmentedLagrangian().init(jnp.zeros(3))
    state = dataclasses.replace(state, weights=jnp.array([0, 2, 2.0]))
    line = line_of(
        jnp.sum, [3.0, 3, 0.1], [-0.1] * 3, lambda x, _: x, [1.0] * 3, [1.0] * 3, state
    )
    assert_allclose(line.merit.state.slacks[0], [3, 2.5, 0])


@jax.jit
def _searches(stretch):
    def fn(x):
        return jnp.exp(3 * x[0]) - 9 * x[0] - 0 * jnp.sqrt(4 - x[0])

    line = line_of(fn, [0.0], stretch[None])
    strict = parts.StrongWolfe(wolfe_c2=0.1, min_step=0, fallback=None)
    found = [s.search(line).trial for s in (strict, parts.StrongWolfe(max_steps=1))]
    return line.slope, line.slope_at(found[0]), *found


@pytest.mark.parametrize("stretch", [0.01, 0.5, 1.0, 3.0, 1000.0])
def test_strong_wolfe_conditions_and_the_fallback(stretch):
    first_slope, slope, trial, fallen_back = _searches(jnp.array(stretch))
    for found in (trial, fallen_back):
        assert 0 < found.alpha <= 1 and found.change <= 1e-4 * found.alpha * first_slope
    if stretch == 0.01:
        assert trial.alpha == 1
    else:
        assert abs(slope) <= 0.1 * abs(first_slope)
