"""The problems that speed is measured on. All data comes from the seed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from slsqp_jax import SLSQP

jax.config.update("jax_enable_x64", True)


@dataclass(frozen=True)
class Problem:
    """Minimise f(x) subject to eq(x) = 0, ineq(x) >= 0 and lower <= x <= upper.
    `optima` are objective values known to be optimal."""

    f: Callable
    eq: Callable | None
    ineq: Callable | None
    x0: Float[np.ndarray, " n"]
    lower: Any = -np.inf
    upper: Any = np.inf
    optima: tuple[float, ...] = ()

    @property
    def box(self) -> Float[np.ndarray, "2 n"]:
        return np.array(np.broadcast_arrays(self.lower, self.upper, self.x0)[:2])

    def solver(self, make: Callable = SLSQP, **keywords: Any) -> SLSQP:
        for kind, fn in (("eq", self.eq), ("ineq", self.ineq)):
            if fn is not None:
                keywords[f"{kind}_constraint_fn"] = lambda x, args, fn=fn: fn(x)
        if np.isfinite(self.box).any():
            keywords["bounds"] = self.box.T
        return make(**keywords)

    def solve(self, x0: Float[Array, " n"], **keywords: Any) -> optx.Solution:
        solver = self.solver(**keywords)
        return optx.minimise(
            lambda x, args: self.f(x), solver, x0, max_steps=250, throw=False
        )


def weighted(n: int, seed: int = 0) -> Problem:
    """A separable quadratic with one equality and four active inequalities."""
    weights = np.random.default_rng(seed).uniform(1, 10, n)
    target = np.where(np.arange(n) < 4, -2.0, 1.0)
    return Problem(
        f=lambda x: jnp.sum(weights * (x - target) ** 2),
        eq=lambda x: x.sum(keepdims=True) - n,
        ineq=lambda x: x[:4],
        x0=np.ones(n),
    )


def sectors(n: int, seed: int = 0) -> Problem:
    """A long-short portfolio with independent risks, a budget and 20 sector caps."""
    rng = np.random.default_rng(seed)
    sector = rng.integers(0, 20, n)
    risk, gain = rng.uniform(0.05, 0.5, n) ** 2, rng.uniform(0.01, 0.15, n)
    return Problem(
        f=lambda x: jnp.sum(risk * x**2 - gain * x),
        eq=lambda x: x.sum(keepdims=True) - 1,
        ineq=lambda x: 0.15 - jnp.zeros(20).at[sector].add(x),
        x0=np.full(n, 1 / n),
    )


def long_only(n: int, seed: int = 0) -> Problem:
    """A ten-factor portfolio with 10 sector caps; most weights end on a bound."""
    rng = np.random.default_rng(seed)
    loadings, risk = 0.1 * rng.normal(0.3, 1, (10, n)), rng.uniform(0.1, 0.4, n) ** 2
    gain = rng.normal(0.06, 0.03, n) + 0.1 * loadings.sum(0)
    sector, caps = rng.integers(0, 10, n), np.linspace(0.06, 0.2, 10)

    def f(x: Float[Array, " n"]) -> Float[Array, ""]:
        specific = jnp.sum(0.02 * n * risk * x**2 - gain * x)
        return 5 * jnp.sum((loadings @ x) ** 2) + specific

    return Problem(
        f=f,
        eq=lambda x: x.sum(keepdims=True) - 1,
        ineq=lambda x: caps - jnp.zeros(10).at[sector].add(x),
        x0=np.full(n, 1 / n),
        lower=0.0,
        upper=10 / n,
    )


def entropy(n: int, seed: int = 0) -> Problem:
    """Survey reweighting: stay close to uniform weights and match eight moments."""
    features = np.random.default_rng(seed).normal(size=(8, n))
    return Problem(
        f=lambda x: jnp.mean(x * jnp.log(x)),
        eq=lambda x: jnp.append(features @ x / n - 0.25, x.mean() - 1),
        ineq=None,
        x0=np.ones(n),
        lower=1e-9,
    )


def valley(n: int, seed: int = 0) -> Problem:
    """Coupled and nonconvex, with two nonlinear constraints and active bounds."""
    target = np.random.default_rng(seed).uniform(0, 1.2, n)
    return Problem(
        f=lambda x: (
            2 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2) + jnp.sum((x - target) ** 2)
        ),
        eq=lambda x: jnp.mean(jnp.sin(x), keepdims=True) - 0.35,
        ineq=lambda x: 0.14 - jnp.mean(x**2, keepdims=True),
        x0=np.full(n, 0.5),
        lower=0.2,
        upper=0.6,
    )


def hs71(p: Float[Array, " 2"] | tuple = (0.0, 0.0)) -> Problem:
    """Problem 71 of Hock and Schittkowski, with both right-hand sides moved by `p`."""
    return Problem(
        f=lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        eq=lambda x: jnp.sum(x**2, keepdims=True) - 40 - 2 * p[0],
        ineq=lambda x: (x[0] * x[1] * x[2] * x[3] - 25 - 2 * p[1])[None],
        x0=np.array([1.0, 5.0, 5.0, 1.0]),
        lower=1.0,
        upper=5.0,
    )


def pendulum(p: Float[Array, " 2"]) -> Problem:
    """Twenty bounded torques bring a pendulum to rest from `p`, under a speed limit."""

    def advance(state: Array, torque: Array) -> tuple[Array, Array]:
        speed = state[1] + 0.2 * (torque - jnp.sin(state[0]))
        state = jnp.stack([state[0] + 0.2 * speed, speed])
        return state, state

    def states(torques: Float[Array, " 20"]) -> Float[Array, "20 2"]:
        return jax.lax.scan(advance, p * jnp.array([1.0, 0.5]), torques)[1]

    return Problem(
        f=lambda u: jnp.sum(states(u) ** 2) + 0.1 * jnp.sum(u**2),
        eq=lambda u: states(u)[-1],
        ineq=lambda u: 0.36 - states(u)[1::4, 1] ** 2,
        x0=np.zeros(20),
        lower=-0.8,
        upper=0.8,
    )


BATCHED = {"hs71": hs71, "pendulum": pendulum}
LARGE = {
    make.__name__: make for make in (weighted, sectors, long_only, entropy, valley)
}
