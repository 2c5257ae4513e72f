"""NumPy problems with planted answers, under offsets, units, rounding and noise."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Convex, and least at zero, where they vanish.
SHAPES = {
    "quadratic": lambda z: z @ z,
    "exponential": lambda z: 4 * np.sum(np.exp(z / 2) - z / 2 - 1),
    "hyperbolic": lambda z: 2 * np.sum(np.hypot(z, 1) - 1),
}

# Each spoils a value at the point u, by about `level`.
SPOILERS = {
    "clean": lambda value, u, level: value,
    "offset": lambda value, u, level: value + level * 1e16,
    "cancelled": lambda value, u, level: (value + level * 1e16) - level * 1e16,
    "rounded": lambda value, u, level: np.round(value / level) * level,
    "rippled": lambda value, u, level: (
        value + level * np.sin(1e9 * u @ np.e ** -np.arange(u.size))
    ),
    "noisy": lambda value, u, level: (
        value + level * (zlib.crc32(u.tobytes()) / 2**31 - 1)
    ),
}


class Disguised(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray
    keywords: dict
    is_solved_by: Callable


def disguised(seed):
    """Successive seeds take the spoilers in turn, with each kind of constraint."""
    rng = np.random.default_rng(seed)
    spoiler = list(SPOILERS)[seed % len(SPOILERS)]
    kind = ("free", "eq", "ineq")[seed // len(SPOILERS) % 3]
    shape, n = rng.choice(list(SHAPES)), rng.integers(2, 5)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10 ** rng.uniform(-0.5, 0.5, n)
    answer, normal = rng.normal(size=(2, n))
    multiplier = (kind != "free") * rng.uniform(0.5, 2)
    unit = 10 ** (rng.uniform(-5, 5, n) * rng.integers(2))
    origin = np.maximum(unit, 1) * 10 ** rng.uniform(3, 6, n) * (rng.random(n) < 0.3)
    f_unit, level = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-9, -3)

    def plain(x):
        """The point in plain units, and the objective and the constraint there."""
        d = (u := (x - origin) / unit) - answer
        f = SHAPES[shape](d @ axes) + multiplier * normal @ d
        return u, f, normal @ d - d @ d / 10

    def fun(x):
        with np.errstate(over="ignore", invalid="ignore"):
            u, f, _ = plain(x)
            return f_unit * SPOILERS[spoiler](f, u, level)

    def row(x):
        with np.errstate(over="ignore", invalid="ignore"):
            u, _, c = plain(x)
        return SPOILERS["rounded" if seed % 2 else "clean"](c, u, level / 10)

    def is_solved_by(x):
        """The Lagrangian is convex, and is zero only at the answer."""
        _, f, c = plain(x)
        return f - multiplier * c <= 100 * level

    keywords = {} if kind == "free" else {"constraints": {"type": kind, "fun": row}}
    x0 = origin + unit * (answer + rng.normal(size=n))
    name = f"seed {seed}: {spoiler} {shape}, {kind}"
    return Disguised(name, fun, x0, keywords, is_solved_by)
