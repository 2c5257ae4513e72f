"""Newton's method on sparse problems."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import slsqp_jax as sj
from slsqp_jax import RESULTS
from slsqp_jax.parts import DenseBFGS

N, M_EQ = 160, 40


# One banded program, whose data make it each of the problems below.
def objective(x, p):
    v = x / p["unit"] - p["answer"]
    terms = p["slope"] * v + p["bend"] * (jnp.cosh(v * p["steep"]) - 1)
    terms += (
        p["well"] * (v**2 - 1) ** 2
        + p["cusp"] * jnp.abs(v + 99 * (1 - p["cusp"])) ** 1.5
    )
    outside = jnp.any((x < p["lower"]) | (x > p["upper"]) | (v > p["undefined"]))
    return jnp.where(outside, jnp.nan, p["scale"] * jnp.sum(terms))


def equalities(x, p):
    """Two rows on each of the first groups of four variables."""
    v = (x / p["unit"] - p["answer"])[: 2 * M_EQ].reshape(-1, 1, 4)
    return jnp.sum(p["rows"] * v, axis=2).ravel() + p["offset"]


def inequalities(x, p):
    v = x / p["unit"] - p["answer"]
    return p["room"] + p["normal"] * (v[1:] + v[:-1]) - p["round"] * v[1:] ** 2


def solver_of(p, **keywords):
    return sj.SLSQP(
        eq_constraint_fn=equalities,
        ineq_constraint_fn=inequalities,
        bounds=sj.Bounds(p["lower"], p["upper"]),
        **keywords,
    )


@jax.jit
def run(p):
    return optx.minimise(objective, solver_of(p), p["start"], p, throw=False)


def solve(p, dtype=np.float64):
    sol = run(jax.tree.map(lambda a: np.asarray(a, dtype), p))
    assert sol.stats["sparse"]
    return sol


def planted(
    seed=0, unit=1.0, scale=1.0, distance=1.0, cost=1.0, dependent=False, pinned=False
):
    """A strictly convex problem whose KKT conditions hold at `answer`. Equalities hold
    some variables on their bounds if it is `pinned`, so that it has no interior."""
    rng = np.random.default_rng(seed)
    answer, rows = rng.uniform(0.5, 2, N), rng.normal(size=(M_EQ // 2, 2, 4))
    if dependent:
        rows[:, 1] = 2 * rows[:, 0]
    if pinned:
        rows[:, 0] = [0, 0, 1, 0]
    active, normal = np.arange(N - 1) % 8 == 4, rng.uniform(0.5, 1, N - 1)
    prices = active * rng.uniform(0.5, 2, N - 1)
    held = np.arange(N) % 8 == 2
    slope = held * np.where(np.arange(N) > 2 * M_EQ, cost, 1) * rng.uniform(0.5, 2, N)
    slope += np.pad(normal * prices, (1, 0)) + np.pad(normal * prices, (0, 1))
    multipliers = rng.normal(size=(M_EQ // 2, 2))
    slope[: 2 * M_EQ] += np.einsum("gr,grc->gc", multipliers, rows).ravel()
    unit = unit ** rng.uniform(-1, 1, N)
    return dict(
        answer=answer,
        start=(answer + distance * rng.uniform(-1, 1, N)) * unit,
        lower=np.where(held, answer * unit, -np.inf),
        upper=np.where(np.arange(N) % 3 == 0, (answer + 1) * unit, np.inf),
        unit=unit,
        scale=scale,
        slope=slope,
        bend=rng.uniform(0.5, 2, N),
        steep=1.0,
        well=0.0,
        cusp=0.0,
        undefined=np.inf,
        rows=rows,
        offset=np.zeros(M_EQ),
        room=np.where(active, 0, 5.0),
        normal=normal,
        round=0.1,
        multipliers=(multipliers.ravel(), prices),
    )


def unconstrained(**changes):
    """With every constraint and bound out of the way."""
    p = planted()
    p.update(rows=0 * p["rows"], room=np.ones(N - 1), normal=np.zeros(N - 1), round=0.0)
    p.update(lower=np.full(N, -np.inf), upper=np.full(N, np.inf), slope=np.zeros(N))
    return p | changes


def assert_solved(p, dtype=np.float64, atol=1e-6):
    sol = solve(p, dtype)
    assert sol.stats["slsqp_result"] == RESULTS.successful
    assert_allclose(sol.value / p["unit"].astype(dtype), p["answer"], atol=atol)
    return sol


@pytest.mark.parametrize("seed", range(5))
def test_planted_solution_and_multipliers(seed):
    """The objective is NaN outside the bounds, where most starts lie."""
    sol = assert_solved(p := planted(seed))
    for kind, known in zip(("eq", "ineq"), p["multipliers"], strict=True):
        assert_allclose(sol.stats[f"multipliers_{kind}"], known, atol=1e-5)
    assert sol.stats["num_steps"] <= 25


@pytest.mark.parametrize(
    "disguise",
    [
        dict(unit=1e3),
        dict(scale=1e-9),
        dict(scale=1e9),
        dict(distance=30.0),
        dict(cost=1e9),
        dict(dependent=True),
        dict(pinned=True),
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(3))
def test_disguises_change_no_answer(disguise, seed):
    assert_solved(planted(seed, **disguise), atol=1e-5)


@pytest.mark.parametrize("disguise", [{}, dict(cost=1e5), dict(unit=30.0)], ids=str)
def test_float32(disguise):
    assert_solved(planted(**disguise), np.float32, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_dependent_rows_in_float32_are_not_taken_for_infeasibility(seed):
    sol = solve(p := planted(seed, dependent=True), np.float32)
    if sj.is_successful(sol.result):
        assert_allclose(sol.value, p["answer"], atol=1e-3)
    else:
        assert sol.stats["slsqp_result"] == RESULTS.precision_limit


@pytest.mark.parametrize("distance", [1e-4, 1e5])
def test_a_linear_program_whose_start_gives_no_scale(distance):
    p = unconstrained(steep=0.0, slope=np.linspace(-2, -1, N), start=np.zeros(N))
    sol = solve(p | dict(lower=np.zeros(N), upper=np.full(N, distance)))
    assert sol.stats["slsqp_result"] == RESULTS.successful
    assert_allclose(sol.value, distance, rtol=1e-6)


def test_fixed_variables():
    p = planted()
    fixed = np.arange(N) % 5 == 0
    p.update({k: np.where(fixed, p["answer"], p[k]) for k in ("lower", "upper")})
    assert_solved(p)


def test_a_start_with_infinite_curvature():
    p = unconstrained(cusp=1.0, steep=0.0, slope=np.full(N, -1.5))
    assert_allclose(
        solve(p | dict(start=p["answer"])).value, p["answer"] + 1, atol=1e-6
    )


def test_a_start_at_a_maximum_is_left():
    p = unconstrained(well=1.0, steep=0.0)
    sol = solve(p | dict(start=p["answer"]))
    assert sol.stats["slsqp_result"] == RESULTS.successful
    assert_allclose(np.abs(sol.value - p["answer"]), 1, atol=1e-6)


@pytest.mark.parametrize(
    "dtype, disguise", [(np.float64, {}), (np.float32, dict(pinned=True, cost=1e5))]
)
def test_one_variable_at_a_maximum_holds_up_no_other(dtype, disguise):
    """Its correction would slow every step. The multipliers that pin variables to their
    bounds must not set the unit of f, or the static shift hides its curvature."""
    last = np.arange(N) == N - 1
    for seed in (0, 7, 30, 69, 72):
        p = planted(seed, **disguise)
        p["start"][-1], p["upper"][-1] = p["answer"][-1], np.inf
        p["normal"][-1] = p["bend"][-1] = 0
        sol = solve(p | dict(well=1.0 * last), dtype)
        assert sol.stats["slsqp_result"] == RESULTS.successful
        assert_allclose(np.abs(np.asarray(sol.value) - p["answer"]), last, atol=1e-3)
        assert sol.stats["num_steps"] < 80


def test_a_second_descent_returns_soon_on_a_stiff_network():
    """Two generators share each bus of a ring, so the barrier's steps end the solve. A
    spare variable that never leaves its start then calls for a second descent."""
    n = 300

    def balance(x, data):
        (volts, first, second, spare), (_, load, stiffness) = x, data
        last = jnp.roll(volts, 1)
        out, back = (
            stiffness * volts * (volts - last),
            stiffness * last * (last - volts),
        )
        return out + jnp.roll(back, -1) + load - first - second, spare.sum()

    def cost(x, data):
        return data[0] @ (x[1] + x[2])

    bounds = sj.Bounds((0.9, -1.0, -1.0, -1.0), (1.1, 1.0, 1.0, 1.0))
    solver = sj.SLSQP(eq_constraint_fn=balance, bounds=bounds)
    for seed in (2, 17, 20, 32, 46, 47):
        rng = np.random.default_rng(seed)
        prices = rng.uniform(1, 2, n) * (rng.random(n) < 0.6)
        data = prices, rng.uniform(-1, 1, n), 10 ** rng.uniform(1, 5, n)
        moved, unmoved = (
            optx.minimise(cost, solver, (np.ones(n), *np.zeros((2, n)), spare), data)
            for spare in (np.array([0.3, 0.1]), np.zeros(2))
        )
        assert_allclose(unmoved.stats["objective"], moved.stats["objective"], rtol=1e-7)
        assert unmoved.stats["num_steps"] <= moved.stats["num_steps"] + 12


def test_steps_back_from_nan():
    """The start is beside an inflection, where Newton's step is long."""
    p = unconstrained(well=1.0, steep=0.0, undefined=1.5)
    sol = solve(p | dict(start=p["answer"] + 0.58))
    assert_allclose(sol.value, p["answer"] + 1, atol=1e-6)


def test_an_undefined_objective_is_not_taken_for_infeasibility():
    assert_solved(planted(distance=0.1) | dict(undefined=0.2))


def _inconsistent():
    return planted(dependent=True) | dict(offset=np.ones(M_EQ))


def _beyond_reach():
    p = planted()
    return p | dict(
        room=np.where(np.arange(N - 1) == 100, -1.0, p["room"]), normal=0 * p["normal"]
    )


@pytest.mark.parametrize(
    ("problem", "code"),
    [
        (_inconsistent, "infeasible"),
        (_beyond_reach, "infeasible"),
        (lambda: planted() | dict(upper=np.zeros(N)), "infeasible"),
        (lambda: unconstrained(slope=np.ones(N), steep=0.0), "unbounded"),
        (lambda: planted() | dict(undefined=-10.0), "nonfinite"),
    ],
)
def test_failures_are_named(problem, code):
    sol = solve(problem())
    assert sol.stats["slsqp_result"] == getattr(RESULTS, code)
    assert np.isfinite(sol.value).all()


def test_a_minimum_where_f_is_undefined_is_no_success():
    p = unconstrained(undefined=-0.5)
    assert not sj.is_successful(solve(p | dict(start=p["answer"] - 1)).result)


def test_batch():
    problems = [planted(0), _inconsistent(), planted(1, distance=10.0)]
    batch = jax.tree.map(lambda *leaves: np.array(leaves, float), *problems)
    sols = jax.jit(jax.vmap(run))(batch)
    assert sj.is_successful(sols.result).tolist() == [True, False, True]
    assert_allclose(sols.value[::2], batch["answer"][::2], atol=1e-6)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_exports_with_no_call_to_the_host(platform):
    p = jax.tree.map(lambda a: np.asarray(a, np.float32), planted())
    exported = jax.export.export(jax.jit(lambda p: run(p).value), platforms=[platform])
    assert "callback" not in exported(p).mlir_module()


def test_the_floor_of_a_narrow_valley_is_no_solution():
    """Its walls keep Newton's steps short, and the linear systems ill-conditioned."""

    def valley(x, p):
        along, across = (x - 1).reshape(2, -1)
        floor = jnp.sum(jnp.cosh(along) - 1)
        return p["unit"] * (floor + p["wall"] * jnp.sum((across + 2 * along**2) ** 2))

    def solve(p):
        solver = sj.SLSQP(eq_constraint_fn=lambda x, _: x[0] - x[1], sparse=True)
        sol = optx.minimise(valley, solver, p["start"], p, max_steps=500, throw=False)
        return jnp.max(jnp.abs(sol.value - 1)), sj.is_successful(sol.result)

    rng = np.random.default_rng(0)
    problems = dict(
        start=rng.uniform(0, 2, (40, 6)),
        wall=np.logspace(1, 12, 40),
        unit=10 ** rng.uniform(-8, 8, 40),
    )
    distance, claimed = jax.lax.map(solve, problems)
    assert claimed[:10].all()
    assert np.max(distance[claimed]) <= 1e-3


def test_a_chain_from_a_straight_start():
    """There its rows are dependent, and no step meets their linearisation."""
    links, length = 120, 1.5

    def lengths(joints, _):
        chain = jnp.vstack([jnp.zeros(2), joints, jnp.array([1.0, 0.0])])
        return jnp.sum(jnp.diff(chain, axis=0) ** 2, axis=1) - (length / links) ** 2

    straight = np.linspace([0.0, 0.0], [1.0, 0.0], links + 1)[1:-1]
    solver = sj.SLSQP(eq_constraint_fn=lengths)
    sol = optx.minimise(lambda x, _: jnp.mean(x[:, 1]), solver, jnp.asarray(straight))
    a = scipy.optimize.brentq(lambda a: 2 * a * np.sinh(0.5 / a) - length, 0.1, 1)
    assert sol.stats["sparse"]
    assert_allclose(sol.value[:, 1].min(), a * (1 - np.cosh(0.5 / a)), atol=1e-3)


def test_steps_do_not_buy_a_lower_f_with_violation():
    """A chain of length 4 between heights 1 and 3, posed as optimal control. Its energy
    falls without limit off the constraints. The catenary's is 5.0685."""
    t = np.linspace(0, 1, 201)

    def defects(path, _):
        height, slope = path[0], path[3]
        arc = jnp.sqrt(1 + slope**2)
        rates = jnp.stack([slope, height * arc, arc])
        gaps = jnp.diff(path[:3]) - (rates[:, 1:] + rates[:, :-1]) / 400
        return gaps, path[:3, 0] - np.eye(3)[0], path[0, -1] - 3, path[2, -1] - 4

    height, slope = 4 * t**2 - 2 * t + 1, 8 * t - 2
    start = np.array([height, height * slope, slope, slope])
    for seed in range(3):
        x0 = start + np.random.default_rng(seed).normal(0, 1e-3, start.shape)
        solver = sj.SLSQP(eq_constraint_fn=defects)
        sol = optx.minimise(_energy, solver, jnp.asarray(x0), max_steps=50)
        assert_allclose(sol.stats["objective"], 5.0685, rtol=2e-4)


def _energy(path, _):
    return path[1, -1]


def test_a_slalom_is_not_lost_to_a_heavy_barrier():
    """A car drives to rest 20 ahead in nearly the least time, round four discs that its
    straight start goes through. The boundary cuts the first steps at any weight."""
    stages = 200

    def motion(plan, _):
        path, (throttle, turn) = plan["path"], plan["controls"]
        heading, speed = (path[2:, 1:] + path[2:, :-1]) / 2
        rates = [speed * jnp.cos(heading), speed * jnp.sin(heading), speed * turn]
        gaps = jnp.diff(path) - plan["time"] / stages * jnp.stack([*rates, throttle])
        return gaps, path[:, 0], path[:, -1] - 20 * np.eye(4)[0]

    def clearances(plan, centres):
        offsets = plan["path"][None, :2] - centres[:, :, None]
        return jnp.sum(offsets**2, axis=1) - 1.2**2

    def cost(plan, _):
        strain = np.array([0.1, 2]) @ jnp.mean(plan["controls"] ** 2, axis=1)
        return plan["time"] * (1 + strain)

    def side(time, state, controls):
        return dict(time=time, path=np.c_[state], controls=np.c_[controls])

    lower = side(1, [-np.inf, -3, -np.inf, -1], [-2, -0.6])
    upper = side(30, [np.inf, 3, np.inf, 4], [2, 0.6])
    straight = np.linspace([0, 0, 0, 2], [20, 0, 0, 2], stages + 1, axis=1)
    start = dict(time=np.float64(10), path=straight, controls=np.zeros((2, stages)))
    solver = sj.SLSQP(
        eq_constraint_fn=motion,
        ineq_constraint_fn=clearances,
        bounds=sj.Bounds(lower, upper),
    )
    drive = jax.jit(lambda c: optx.minimise(cost, solver, start, c, max_steps=60).value)
    for seed in range(8):
        centres = np.array([(4, 0.8), (8, -0.8), (12, 0.8), (16, -0.8)])
        centres += np.random.default_rng(seed).uniform(-0.2, 0.2, (4, 2))
        plan = drive(centres)
        # Full throttle, top speed and full braking take 7 on a straight road.
        assert 7 < plan["time"] < 8
        assert abs(clearances(plan, centres).min()) < 1e-6


# A pendulum under a limited torque, steered to rest.
STAGES, DT = 60, 0.1


def swing(state, torque):
    angle, speed = state[..., 0], state[..., 1]
    return state + DT * jnp.stack([speed, torque - jnp.sin(angle)], axis=-1)


def defects(plan, now):
    before = jnp.concatenate([now[None], plan["states"][:-1]])
    return plan["states"] - swing(before, plan["torques"])


def effort(plan, now):
    return jnp.sum(plan["states"] ** 2) + 0.1 * jnp.sum(plan["torques"] ** 2)


def test_control_loop_with_warm_starts():
    limit = dict(states=jnp.inf, torques=0.4)
    bounds = sj.Bounds(jax.tree.map(lambda a: -a, limit), limit)
    solver = sj.SLSQP(eq_constraint_fn=defects, bounds=bounds)
    first = jnp.array([1.5, 0.0])
    rest = dict(states=jnp.zeros((STAGES, 2)), torques=jnp.zeros(STAGES))

    def tick(carry, _):
        now, plan, state = carry
        options = dict(warm_start=state)
        sol = optx.minimise(effort, solver, plan, now, options, throw=False)
        shifted = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), sol.value)
        work = sj.get_diagnostics(sol.state).n_qp_iterations
        found = sol.value["torques"], work, sj.is_successful(sol.result)
        return (swing(now, found[0][0]), shifted, sol.state), found

    carry = first, rest, solver.blank_state(effort, rest, first)
    torques, work, solved = jax.lax.scan(tick, carry, length=20)[1]
    assert solved.all()
    assert np.mean(work[1:]) <= int(work[0]) / 3

    def shooting(torques):
        states = jax.lax.scan(lambda s, u: (swing(s, u),) * 2, first, torques)[1]
        return effort(dict(states=states, torques=torques), first)

    known = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(shooting)),
        np.zeros(STAGES),
        jac=True,
        bounds=[(-0.4, 0.4)] * STAGES,
        tol=1e-14,
    )
    assert_allclose(torques[0], known.x, atol=1e-4)


# The nearest point to a target whose neighbours' products are given.
def nearness(x, args):
    return jnp.sum((x - 2) ** 2)


def products(x, args):
    return x[:-1:2] * x[1::2] - 1


def pairs(n):
    return np.kron(np.eye(n // 2), np.ones((1, 2)))


def test_a_hessian_pattern_that_is_too_small_is_found_out():
    solver = sj.SLSQP(eq_constraint_fn=products, sparse=sj.Sparsity(hessian=np.eye(8)))
    sol = optx.minimise(nearness, solver, jnp.linspace(0.5, 2, 8), throw=False)
    assert sol.stats["slsqp_result"] == RESULTS.wrong_sparsity


def test_given_patterns_and_a_sparse_jacobian():
    def jacobian(x, args):
        places = np.column_stack([np.arange(8) // 2, np.arange(8)])
        return BCOO((x.reshape(4, 2)[:, ::-1].ravel(), places), shape=(4, 8))

    patterns = sj.Sparsity(eq=scipy.sparse.csr_array(pairs(8)), hessian=np.tri(8))
    solver = sj.SLSQP(eq_constraint_fn=products, eq_jac_fn=jacobian, sparse=patterns)
    sol = optx.minimise(lambda x, _: jnp.sum(x**2), solver, jnp.linspace(0.5, 2, 8))
    assert_allclose(sol.value, 1, atol=1e-6)


def goes_sparse(n, fn=nearness, args=None, constraint=products, **keywords):
    solver = sj.SLSQP(eq_constraint_fn=constraint, **keywords)
    state = solver.blank_state(fn, jnp.ones(n), args)
    return state.structure is not None


def test_the_path_is_chosen_by_size_and_density():
    def coupled(x, args):
        return jnp.sum(x) ** 4

    with warnings.catch_warnings(action="error"):
        assert goes_sparse(300)
        assert goes_sparse(8, sparse=True)
        assert not goes_sparse(100)
        assert not goes_sparse(300, sparse=False)
        assert not goes_sparse(2400, coupled, constraint=None)


@jax.custom_vjp
def opaque(x):
    return x


opaque.defvjp(lambda x: (opaque(x), None), lambda _, g: (g,))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        (dict(fn=lambda x, _: nearness(opaque(x), _)), "second derivatives"),
        (dict(constraint=lambda x, i: products(x[i], i), args=jnp.arange(800)), "args"),
        (dict(hessian=DenseBFGS()), "`hessian`"),
    ],
)
def test_a_large_problem_that_stays_dense_names_the_cause(keywords, cause):
    choose = functools.partial(goes_sparse, 800, **keywords)
    with pytest.warns(UserWarning, match=cause):
        assert not choose()
    insisted = pytest.warns if cause == "args" else pytest.raises
    with insisted((UserWarning) if cause == "args" else ValueError, match=cause):
        choose(sparse=True)


def test_bad_patterns_are_refused():
    with pytest.raises(ValueError, match=r"`Sparsity.eq` has shape \(3, 8\)"):
        goes_sparse(8, sparse=sj.Sparsity(eq=np.ones((3, 8))))
    with pytest.raises(ValueError, match="`Sparsity.hessian` must be"):
        sj.Sparsity(hessian=np.ones(3))


@pytest.mark.weekly
def test_a_mesh_of_ten_thousand_stages_is_solved():
    """A cart-pole swing-up. Its states have no curvature at the start, so their pivots
    are the static shift alone. The least effort is that of a mesh ten times coarser,
    on which IPOPT finds 61.23."""
    stages, (cart, bob, length, distance) = 10_000, (1.0274, 0.2862, 0.4541, 0.9033)
    dt, goal = 2 / stages, np.array([distance, np.pi, 0, 0])

    def defects(path, _):
        _, angle, speed, spin, force = path.T
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        pull = bob * sin * (length * spin**2 + 9.81 * cos)
        push = (force + pull) / (cart + bob * sin**2)
        rates = jnp.stack([speed, spin, push, -(push * cos + 9.81 * sin) / length], 1)
        gaps = jnp.diff(path[:, :4], axis=0) - dt / 2 * (rates[1:] + rates[:-1])
        return path[0, :4], gaps, path[-1, :4] - goal

    limit = np.tile([1.15, np.inf, np.inf, np.inf, 10], (stages + 1, 1))
    sol = optx.minimise(
        lambda path, _: dt * jnp.sum(path[:, 4] ** 2),
        sj.SLSQP(eq_constraint_fn=defects, bounds=sj.Bounds(-limit, limit)),
        jnp.linspace(np.zeros(5), np.append(goal, 0), stages + 1),
        max_steps=80,
    )
    assert_allclose(sol.stats["objective"], 61.23, rtol=1e-3)
