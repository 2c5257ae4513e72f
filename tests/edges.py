"""Small problems whose derivative is known, is one-sided, or does not exist.

Each is turned into polynomial coefficients, so that one compiled solver runs them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.signal import convolve

INF, UNDEFINED = 1e30, [np.nan] * 3
SHAPE = (5, 5, 3, 3)


class Polynomial:
    """In (x0, x1, x2, t), with each coefficient at the index of its powers."""

    def __init__(self, value, powers=(0, 0, 0, 0)):
        self.terms = np.zeros(SHAPE)
        self.terms[powers] = value

    def __add__(self, other):
        return Polynomial(self.terms + terms(other), ...)

    def __mul__(self, other):
        product = convolve(self.terms, terms(other), method="direct")
        kept = product[tuple(map(slice, SHAPE))]
        assert np.count_nonzero(kept) == np.count_nonzero(product)
        return Polynomial(kept, ...)

    def __neg__(self):
        return Polynomial(-self.terms, ...)

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, number):
        return Polynomial(self.terms / number, ...)

    def __pow__(self, power):
        return self if power == 1 else self * self ** (power - 1)

    __radd__, __rmul__ = __add__, __mul__


def terms(value):
    return (value if isinstance(value, Polynomial) else Polynomial(value)).terms


def evaluate(coefficients, x, t):
    for v, size in reversed(list(zip([*x, t], SHAPE, strict=True))):
        coefficients = coefficients @ jnp.stack([v**k for k in range(size)])
    return coefficients


class Edge(NamedTuple):
    """Minimise f + x0^power in three variables, with `relief` added to the
    inequalities. `slope` is dx/dt at t = 0 in `units`, or a list of choices. `solvable`
    is None if the solve may fail or not."""

    f: Callable
    slope: list
    eq: Callable = lambda x, t: []
    ineq: Callable = lambda x, t: []
    bounds: Callable = lambda t: (-INF, INF)
    power: float = 0.0
    relief: tuple = (0.0, 0.0)
    x0: tuple = (0.3, 0.4, 0.6)
    units: tuple = (1.0, 1.0, 1.0)
    solvable: bool | None = True

    def coefficients(self):
        """Of f, two equalities, two inequalities and the two bounds."""
        *x, t = (Polynomial(1, tuple(powers)) for powers in np.eye(4, dtype=int))
        x = np.array(x)
        eq, ineq = [*self.eq(x, t), 0, 0][:2], [*self.ineq(x, t), 1, 1][:2]
        return np.stack(list(map(terms, [self.f(x, t), *eq, *ineq, *self.bounds(t)])))


def distance(x, *target):
    return sum((a - b) ** 2 for a, b in zip(x, target, strict=True))


UNITS = np.array([1e6, 1.0, 1e-6])
EDGES = {
    "projection_on_a_plane": Edge(
        lambda x, t: distance(x, 1 + t, 2.0, 0.0),
        [1.5, 0.5, 0],
        eq=lambda x, t: [x[0] + x[1] - 2 * t],
    ),
    "no_constraint_active": Edge(
        lambda x, t: 100 * (x[1] - x[0] ** 2) ** 2 + (1 + t - x[0]) ** 2 + x[2] ** 2,
        [1, 2, 0],
    ),
    "vertex_of_a_linear_program": Edge(
        lambda x, t: -3 * x[0] - 2 * x[1] + x[2],
        [2, -1, 0],
        ineq=lambda x, t: [4 + t - x[0] - x[1]],
        bounds=lambda t: (0.0, 3 + 2 * t),
    ),
    "epigraph": Edge(
        lambda x, t: x[2],
        [0.5, 0, 1],
        ineq=lambda x, t: [
            x[2] - distance(x[:2], 1 + t, 0.0),
            x[2] - distance(x[:2], -1.0, 0.0),
        ],
    ),
    "curvature_from_the_constraint_alone": Edge(
        lambda x, t: x[0] + t * x[1], [0, -1, 0], eq=lambda x, t: [x @ x - 1]
    ),
    "duplicate_inequality": Edge(
        lambda x, t: x @ x,
        [0.5, 0.5, 0],
        ineq=lambda x, t: [x[0] + x[1] - 1 - t, 3 * (x[0] + x[1] - 1 - t)],
    ),
    "row_that_repeats_a_bound": Edge(
        lambda x, t: distance(x, 0.0, 2 + t, 2.0),
        [1, 1, 0],
        ineq=lambda x, t: [x[0] - 1 - t],
        bounds=lambda t: (1 + t, INF),
    ),
    "rows_dependent_only_where_feasible": Edge(
        lambda x, t: distance(x, 2.0, t, 0.0),
        [0, 0.5, 0],
        eq=lambda x, t: [x @ x - 1, (x @ x - 1) * (2 + x[1])],
        x0=(1 + 1e-10, 1e-9, 0.0),
    ),
    "equal_bounds": Edge(
        lambda x, t: distance(x, 1.5, 0.0, 2.0),
        [1, 1, 1],
        bounds=lambda t: (1 + t, 1 + t),
    ),
    "twelve_decades_apart": Edge(
        lambda x, t: 1e-8 * distance(x / UNITS, 1 + 3 * t, 2.0, 3.0),
        [2, -1, -1],
        eq=lambda x, t: [1e5 * (sum(x / UNITS) - 3)],
        x0=tuple(UNITS),
        units=tuple(UNITS),
    ),
    "infinite_curvature_on_a_bound": Edge(
        lambda x, t: x[0] + distance(x[1:], 1 + t, 1.0),
        [0, 1, 0],
        power=1.5,
        bounds=lambda t: (0.0, INF),
    ),
    "infinite_slope_on_a_bound": Edge(
        lambda x, t: x[0] + distance(x[1:], 1 + t, 1.0),
        [0, 1, 0],
        power=0.5,
        bounds=lambda t: (0.0, INF),
    ),
    "infinite_inequality": Edge(
        lambda x, t: distance(x, 2.0, 2.0, t),
        [0.5, 0.5, 1],
        ineq=lambda x, t: [t - x @ x, 1 + t - x[0] - x[1]],
        relief=(np.inf, 0.0),
    ),
    "infinite_inequality_beside_a_kink": Edge(
        lambda x, t: distance(x, t, 0.0, 1.0),
        [[0.5, -0.5, 0], [1, 0, 0]],
        ineq=lambda x, t: [x[0] + x[1], t - x @ x],
        relief=(0.0, np.inf),
    ),
    "tangency_beside_a_steep_slope": Edge(
        lambda x, t: 1e12 * x[0] + distance(x[1:], 3.0, 1 + t),
        [1, 0, 0.5],
        eq=lambda x, t: [x[0] - t],
        ineq=lambda x, t: [2 - x[1], 1 - distance(x[1:], 1.0, 1.0)],
        x0=(0.0, 0.0, 1.0),
    ),
    "weakly_active_bound": Edge(
        lambda x, t: distance(x, t, 1 + t, 1.0),
        [[0, 1, 0], [1, 1, 0]],
        bounds=lambda t: (0.0, INF),
    ),
    "weakly_active_row": Edge(
        lambda x, t: distance(x, t, 0.0, 1.0),
        [[0.5, -0.5, 0], [1, 0, 0]],
        ineq=lambda x, t: [x[0] + x[1]],
    ),
    "bound_tangent_to_a_row": Edge(
        lambda x, t: distance(x, 2.0, t, 0.0),
        [0, 0.5, 0],
        ineq=lambda x, t: [1 - x @ x, 1 - x[0]],
    ),
    "inequalities_that_form_an_equality": Edge(
        lambda x, t: distance(x, 0.25, 0.75, 0.0),
        [0.5, 0.5, 0],
        ineq=lambda x, t: [x[0] + x[1] - 1 - t, 1 + t - x[0] - x[1]],
    ),
    "vertex_on_an_equality": Edge(
        lambda x, t: distance(x, 3.0, 0.5, 0.0),
        [[1, 0, 0], [0, 1, 0]],
        eq=lambda x, t: [sum(x) - 1 - t],
        bounds=lambda t: (0.0, 1.0),
    ),
    "rows_parallel_in_the_units_of_the_hessian": Edge(
        lambda x, t: x[0] ** 2 + 1e22 * (x[1] - 1) ** 2 + x[2] ** 2,
        [0.5, 0.5, 0],
        eq=lambda x, t: [x[0] + x[1] - 1 - t, x[0] - x[1] + 1],
        x0=(0.0, 1.0, 0.0),
    ),
    "rows_pulled_apart": Edge(
        lambda x, t: x @ x,
        [[0, 0, 0], [1, 0, 0]],
        ineq=lambda x, t: [x[0] - 1 - t, x[0] - 1],
    ),
    "line_of_minima": Edge(
        lambda x, t: (x[0] + 0.7 * x[1] - t) ** 2 + x[2] ** 2, UNDEFINED
    ),
    "unused_variable": Edge(lambda x, t: distance(x[:2], t, 1.0), UNDEFINED),
    "sphere_of_minima": Edge(
        lambda x, t: 0.3 * x @ x, UNDEFINED, eq=lambda x, t: [x @ x / 7 - 1 - t]
    ),
    "infinite_slope_at_a_flat_minimum": Edge(
        lambda x, t: x[0] ** 4 - t * x[0] + x[1:] @ x[1:], UNDEFINED, solvable=None
    ),
    "infinite_slope_at_a_double_root": Edge(
        lambda x, t: distance(x, 1.0, 1.0, 1.0),
        UNDEFINED,
        eq=lambda x, t: [x[0] ** 2 - t],
        solvable=None,
    ),
    "infeasible": Edge(
        lambda x, t: x @ x, UNDEFINED, eq=lambda x, t: [x[0] ** 2 + 1], solvable=False
    ),
    "crossed_bounds": Edge(
        lambda x, t: x @ x, UNDEFINED, bounds=lambda t: (1 + t, 0.0), solvable=False
    ),
}
