"""Random convex problems with a planted solution, and its derivatives from NumPy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optimistix as optx

from slsqp_jax import SLSQP, Bounds

N, M = 6, 3
# A parameter for each way into a solve: `args`, the objective's closure, each
# constraint's closure, and both bounds.
SPLITS = np.cumsum([N, 1, 1, M, N])
SIZE = SPLITS[-1] + N


class Planted(NamedTuple):
    """Minimise a quadratic plus weight * sum(exp(x)) - linear . x on a plane, inside
    `M` balls and a box. `active` and `side` say what holds at the solution."""

    quadratic: np.ndarray
    normal: np.ndarray
    centres: np.ndarray
    theta: np.ndarray
    active: np.ndarray
    side: np.ndarray
    answer: np.ndarray


def plant(seed):
    rng = np.random.default_rng(seed)
    root, normal = rng.normal(size=(N, N)), rng.normal(size=N)
    quadratic, centres = root @ root.T / N + 0.1 * np.eye(N), rng.normal(size=(M, N))
    # Up to five of the six directions are held, counting the plane.
    held = rng.permutation(M + N) < rng.integers(0, 5)
    active, side = held[:M], held[M:] * rng.choice([-1, 1], N)
    x, weight = rng.uniform(-1, 1, N), rng.uniform(0.5, 2)
    plane, balls = rng.normal(), active * rng.uniform(0.2, 1, M)
    forces = -side * rng.uniform(0.2, 1, N)
    linear = quadratic @ x + weight * np.exp(x)
    linear -= plane * normal - 2 * balls @ (x - centres) + forces
    radii = np.sum((x - centres) ** 2, axis=1) + ~active * rng.uniform(0.3, 1, M)
    lower, upper = x - 0.7 * (side >= 0), x + 0.7 * (side <= 0)
    theta = np.concatenate([linear, [weight, normal @ x], radii, lower, upper])
    answer = np.concatenate([x, [plane], balls, forces])
    return Planted(quadratic, normal, centres, theta, active, side, answer)


def solve(theta, problem, adjoint=None, x0=None):
    """The plane is given twice, so one equality is always redundant."""
    linear, weight, level, radii, lower, upper = jnp.split(theta, SPLITS)

    def objective(x, linear):
        curved = x @ problem.quadratic @ x / 2 + jnp.sum(weight * jnp.exp(x))
        return curved - linear @ x, {"moment": weight * jnp.sum(x**3), "count": 3}

    def plane(x, _, level=level):
        return jnp.array([1.0, -2.0]) * (problem.normal @ x - level)

    solver = SLSQP(
        eq_constraint_fn=plane,
        ineq_constraint_fn=lambda x, _: (
            radii - jnp.sum((x[None] - problem.centres) ** 2, axis=1)
        ),
        bounds=Bounds(lower, upper),
    )
    x0 = jnp.zeros(N) if x0 is None else x0
    keywords = {} if adjoint is None else {"adjoint": adjoint}
    return optx.minimise(
        objective, solver, x0, linear, has_aux=True, throw=False, **keywords
    )


def outputs(sol):
    """All that has a derivative. Redundant rows have only their sum determined."""
    stats = sol.stats
    return jnp.hstack(
        [
            sol.value,
            stats["multipliers_eq"] @ jnp.array([1.0, -2.0]),
            stats["multipliers_ineq"],
            stats["multipliers_lower"],
            stats["multipliers_upper"],
            stats["objective"],
            sol.aux["moment"],
        ]
    )


def exact_outputs(theta, problem):
    """`outputs` to rounding error, by Newton's method on the planted active set."""
    linear, weight, level, radii, lower, upper = np.split(theta, SPLITS)
    held = np.hstack([True, problem.active, problem.side != 0])
    x, y = problem.answer[:N].copy(), problem.answer[N:].copy()
    for _ in range(6):
        offsets, bound = x - problem.centres, np.where(problem.side < 0, lower, upper)
        c = np.hstack(
            [problem.normal @ x - level, radii - np.sum(offsets**2, 1), x - bound]
        )
        a = np.vstack([problem.normal, -2 * offsets, np.eye(N)])[held]
        gradient = problem.quadratic @ x + weight * np.exp(x) - linear - y[held] @ a
        hessian = problem.quadratic + np.diag(
            weight * np.exp(x) + 2 * y[1 : 1 + M].sum()
        )
        matrix = np.block([[hessian, -a.T], [a, np.zeros((len(a), len(a)))]])
        step = np.linalg.solve(matrix, np.hstack([gradient, c[held]]))
        x -= step[:N]
        y[held] -= step[N:]
    f = x @ problem.quadratic @ x / 2 + weight * np.exp(x).sum() - linear @ x
    forces = y[1 + M :]
    bounds = np.maximum(forces, 0), np.maximum(-forces, 0)
    return np.hstack([x, y[: 1 + M], *bounds, f, weight * np.sum(x**3)])


def differences(fn, theta, directions, h):
    """Five-point differences of `fn`, with a last axis over `directions`."""
    stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
    columns = [
        sum(w * fn(theta + k * h * v) for k, w in stencil.items()) / (12 * h)
        for v in directions
    ]
    return np.stack(columns, axis=-1)


def exact_jacobian(problem):
    return differences(
        lambda theta: exact_outputs(theta, problem), problem.theta, np.eye(SIZE), 1e-5
    )
