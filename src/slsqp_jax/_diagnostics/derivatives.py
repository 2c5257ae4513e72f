"""Checking the derivatives that a caller supplied."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._common.arrays import epsilon, probe_vector
from .._common.checks import check_number
from .._problem.differences.derivative import Calibration, Domain, five_point
from .._problem.differences.function import Function
from .._problem.problem import Constraint, Problem
from .._solver.slsqp import SLSQP, pose
from .names import name_entry

# The report lists this many wrong entries of each argument, enough to show a pattern.
_SHOWN = 5
# The error of a finite difference is only estimated. This multiple of it is allowed, so
# that a correct derivative is not reported as wrong.
_ERROR_SAFETY = 4
# The default relative tolerances. Each asks for about two fifths of the dtype's digits,
# which two correct formulas share despite cancellation, and a wrong one rarely does.
_RTOL_FLOAT64, _RTOL_FLOAT32 = 1e-6, 1e-3
# An entry that should cancel to zero keeps the rounding of its terms. It is allowed
# this many machine epsilons of the largest entry in its row.
_ENTRY_ROUNDING = 64


class Mismatch(NamedTuple):
    """One wrong entry: the `argument` of `SLSQP` that returned it, the `entry` in
    words, the value `supplied`, and the value `expected`."""

    argument: str
    entry: str
    supplied: float
    expected: float


@dataclasses.dataclass(frozen=True, repr=False)
class DerivativeCheck:
    """What `check_derivatives` returns. It is true if all agree, and prints as a
    report.

    **Attributes:**

    - `checked`: each argument that was checked, and what it was compared with.
    - `mismatches`: the wrong entries of each, worst first. Each has an `argument`, an
        `entry`, and the values `supplied` and `expected`.
    """

    checked: dict[str, str]
    mismatches: tuple[Mismatch, ...]

    @property
    def ok(self) -> bool:
        """Whether all agree."""
        return not self.mismatches

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = []
        for argument, reference in self.checked.items():
            wrong = [m for m in self.mismatches if m.argument == argument]
            outcome = (
                f"differs in {len(wrong):,} of its entries from"
                if wrong
                else "agrees with"
            )
            lines.append(f"`{argument}` {outcome} {reference}{':' if wrong else '.'}")
            lines += [
                f"  {m.entry} is {m.supplied:.8g}, but should be {m.expected:.8g}"
                for m in wrong[:_SHOWN]
            ]
        return "\n".join(lines)


class _Claim(NamedTuple):
    """That `supplied` is the Jacobian of `fn`, times `direction` if there is one.
    `name` describes an entry of `supplied`."""

    argument: str
    fn: Callable[[Array], Array]
    supplied: Array
    direction: Array | None
    name: Callable[[int, int], str]


def check_derivatives(
    fn: Callable,
    solver: SLSQP,
    x: PyTree,
    args: PyTree = None,
    *,
    has_aux: bool = False,
    method: str = "auto",
    rtol: float | None = None,
) -> DerivativeCheck:
    """Compare each derivative supplied to `solver` with an independent one.

    Choose an `x` with no zeros or symmetry, which can hide a mistake. A Hessian product
    is checked along one fixed direction, against the derivative of the gradient or
    Jacobian. It cannot be called under `jit`.

    **Arguments:**

    - `fn`, `args`, `has_aux`: as for `optimistix.minimise`.
    - `solver`: an `SLSQP` with at least one of the `*_grad_fn`, `*_jac_fn` or
        `*_hvp_fn`.
    - `x`: the point, which is projected into the bounds.
    - `method`: `"ad"` for JAX; `"fd"` for finite differences inside the bounds, which
        take 4 n calls or more; or `"auto"` for JAX wherever it can differentiate the
        function.
    - `rtol`: the relative error allowed in an entry, beside the error of the reference.
        Unset, it is 1e-6, or 1e-3 in float32.
    """
    if method not in ("auto", "ad", "fd"):
        raise ValueError(f"`method` must be 'auto', 'ad' or 'fd', not {method!r}.")
    if rtol is not None:
        check_number("rtol", rtol)
    problem, flat = pose(solver, fn, x, args, has_aux)
    flat = problem.project(flat)
    if rtol is None:
        rtol = _RTOL_FLOAT64 if flat.dtype == jnp.float64 else _RTOL_FLOAT32
    checked, mismatches = {}, []
    for claim in _claims(problem, flat):
        checked[claim.argument], expected, error = _reference(
            problem, flat, claim, method
        )
        supplied = np.asarray(claim.supplied)
        expected, error = (a.reshape(supplied.shape) for a in (expected, error))
        size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0))
        noise = _ENTRY_ROUNDING * epsilon(flat) * size.max(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            gap = np.abs(supplied - expected)
            # An infinite `error` marks an entry that the bounds leave no room to check.
            right = (
                (gap <= rtol * size + noise + error)
                | (supplied == expected)
                | np.isinf(error)
            )
        wrong = np.argwhere(~right)
        for i, j in wrong[
            np.argsort(-np.nan_to_num(gap[~right], nan=np.inf), kind="stable")
        ]:
            values = float(supplied[i, j]), float(expected[i, j])
            mismatches.append(
                Mismatch(claim.argument, claim.name(int(i), int(j)), *values)
            )
    if not checked:
        raise ValueError(
            "`solver` has no derivative to check. Pass the `SLSQP` that was given "
            "`obj_grad_fn`, a `*_jac_fn` or a `*_hvp_fn`."
        )
    return DerivativeCheck(checked, tuple(mismatches))


def _claims(problem: Problem, x: Float[Array, " n"]) -> Iterator[_Claim]:
    objective, like = problem.objective, jax.device_get(problem.layout.restore(x))
    # The direction of the Hessian products points to each variable's farther bound, so
    # that finite differences along it have room inside the bounds.
    room = jnp.where(
        problem.upper - x >= x - problem.lower, problem.upper - x, problem.lower - x
    )
    size = jnp.where(x == 0, 1, jnp.abs(x))
    v = jnp.abs(probe_vector(x)) * jnp.clip(room, -size, size)

    def namer(row: Callable[[int], str], product: bool) -> Callable[[int, int], str]:
        form = "entry {1} of the Hessian product of {0}" if product else "d {} / d {}"
        return lambda i, j: form.format(row(i), name_entry("x", like, j))

    if objective.grad_fn is not None:
        gradient, name = objective.gradient(x)[None], namer(lambda _: "f", False)
        yield _Claim(
            "obj_grad_fn", lambda x: objective.value(x)[0][None], gradient, None, name
        )
    if objective.hvp_fn is not None:
        product, name = objective.hvp(x, v)[None], namer(lambda _: "f", True)
        yield _Claim("obj_hvp_fn", objective.gradient, product, v, name)
    for part in (problem.eq, problem.ineq):
        values = part.rows.split(jnp.zeros(part.rows.size))

        def row(i: int, part: Constraint = part, values: Any = values) -> str:
            return name_entry(part.kind, values, i)

        if part.jac_fn is not None and part.rows.size:
            yield _Claim(
                f"{part.kind}_jac_fn",
                part.value,
                part.jacobian(x),
                None,
                namer(row, False),
            )
        if part.hvp_fn is not None and part.rows.size:
            products = part.row_products(x, v)
            yield _Claim(
                f"{part.kind}_hvp_fn", part.jacobian, products, v, namer(row, True)
            )


def _reference(
    problem: Problem, x: Float[Array, " n"], claim: _Claim, method: str
) -> tuple[str, np.ndarray, np.ndarray]:
    """How it was found, the derivative, and its error."""
    if method != "fd":
        try:
            if claim.direction is not None:
                exact = jax.jvp(claim.fn, (x,), (claim.direction,))[1]
            else:
                exact = (jax.jacrev if len(claim.supplied) < x.size else jax.jacfwd)(
                    claim.fn
                )(x)
            return "automatic differentiation", np.asarray(exact), np.zeros(exact.shape)
        except (NotImplementedError, TypeError, ValueError):
            if method == "ad":
                raise
    return "finite differences", *_differences(problem, x, claim)


def _differences(
    problem: Problem, x: Float[Array, " n"], claim: _Claim
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative by finite differences, and its error."""
    start = np.asarray(x)
    lower, upper = (np.asarray(side, float) for side in (problem.lower, problem.upper))

    def compiled(x: np.ndarray, fn: Callable = jax.jit(claim.fn)) -> Array:  # noqa: B008
        return fn(x.astype(start.dtype))

    if claim.direction is None:
        fn, origin = compiled, start.astype(float)
        domain = Domain.around(origin, lower, upper)
    else:
        v, origin = np.asarray(claim.direction), np.zeros(1)
        domain = Domain.around(origin, origin, origin + 1)

        def fn(x: np.ndarray) -> Array:
            return compiled(np.clip(start + x * v, lower, upper))

    function = Function(claim.argument, fn, None, ())
    values = function.values(origin)
    found, _ = five_point(function, origin, values, domain, Calibration())
    error = _ERROR_SAFETY * found.error
    return found.jacobian, np.where(domain.lower == domain.upper, np.inf, error)
