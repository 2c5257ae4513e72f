"""Lawson and Hanson's constrained least-squares solvers.

Each works under `jit` and `vmap`, in the precision of its data, and reports failure in
its `status`. Multipliers are those of half the squared norm, with the Lagrangian
objective - multipliers . constraints. To differentiate a solution, use `SLSQP`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._common.arrays import Count, Flag, Scalar, matmul, norm
from ._common.checks import check_count
from ._common.results import first_of
from ._linalg.lapack import householder_qr
from ._linalg.lsei import Answer, constrained_least_squares, least_distance
from ._linalg.nnls import ITERATIONS_PER_VARIABLE, lawson_hanson

__all__ = ["STATUS", "LSEIResult", "LSQResult", "ldp", "lsei", "nnls"]


class STATUS(eqxi.Enumeration):
    """The outcomes of `nnls`, `ldp` and `lsei`. `STATUS[code]` is a code's message."""

    successful = ""
    max_iter_reached = "The iteration limit came first. Raise `max_iter`."
    infeasible = "The constraints have no point in common."
    singular = (
        "The equalities are dependent, or the objective does not determine the rest of "
        "the solution. Remove the redundant rows, or regularise the objective."
    )
    nonfinite = "The data contain NaN or infinity, or the solution overflowed."


class LSQResult(NamedTuple):
    """What `nnls` and `ldp` return.

    **Attributes:**

    - `x`: the solution.
    - `multipliers`: one for each inequality; never negative, and zero where it is
        slack.
    - `status`: a `STATUS`. The other fields are a solution only if it is `successful`.
    - `residual_norm`: the norm that was minimised.
    - `iterations`: how many times NNLS freed a variable, which for `ldp` makes a
        constraint active.
    """

    x: Float[Array, "*batch n"]
    multipliers: Float[Array, "*batch m"]
    status: Any
    residual_norm: Float[Array, "*batch"]
    iterations: Array


class LSEIResult(NamedTuple):
    """What `lsei` returns: the fields of `LSQResult`, with the multipliers in two."""

    x: Float[Array, "*batch n"]
    multipliers_eq: Float[Array, "*batch m_eq"]
    multipliers_ineq: Float[Array, "*batch m_ineq"]
    status: Any
    residual_norm: Float[Array, "*batch"]
    iterations: Array


def nnls(A: Any, b: Any, *, max_iter: int | None = None) -> LSQResult:
    """Minimise |A x - b| subject to x >= 0.

    `A` may have any shape and rank. If the solution is not unique, the one returned
    uses independent columns.

    **Arguments:**

    - `A`, `b`: an (m, n) matrix and a vector of length m.
    - `max_iter`: the most variables to free from zero. Unset, it is 3 n.
    """
    ((A, b),) = _systems(("A", A, "b", b))
    return _nnls(A, b, _limit(max_iter, A.shape[1]))


def ldp(G: Any, h: Any, *, max_iter: int | None = None) -> LSQResult:
    """Minimise |x| subject to G x >= h: least-distance programming.

    **Arguments:**

    - `G`, `h`: an (m, n) matrix and a vector of length m, in which -inf drops a row.
    - `max_iter`: the most constraints to make active. Unset, it is 3 m.
    """
    ((G, h),) = _systems(("G", G, "h", h))
    return _ldp(G, h, _limit(max_iter, h.size))


def lsei(
    E: Any,
    f: Any,
    C: Any = None,
    d: Any = None,
    G: Any = None,
    h: Any = None,
    *,
    max_iter: int | None = None,
) -> LSEIResult:
    """Minimise |E x - f| subject to C x = d and G x >= h.

    The rows of `C` must be independent, and `E` must have full rank on their null
    space. Otherwise the status is `singular`.

    **Arguments:**

    - `E`, `f`: the objective's matrix and vector.
    - `C`, `d`: the equalities, which may be left out.
    - `G`, `h`: the inequalities, which may be left out. In `h`, -inf drops a row.
    - `max_iter`: as for `ldp`.
    """
    (E, f), (C, d), (G, h) = _systems(
        ("E", E, "f", f), ("C", C, "d", d), ("G", G, "h", h)
    )
    return _lsei(E, f, C, d, G, h, _limit(max_iter, h.size))


@eqx.filter_jit
def _nnls(a: Array, b: Array, max_iter: int) -> LSQResult:
    short_a, short_b = a, b
    # With [A, b] = Q R, the rows of R pose the same problem. For a tall A, that saves
    # updating an m x m orthogonal factor at each iteration.
    if 0 < 2 * a.shape[1] < len(a):
        triangle = householder_qr(jnp.column_stack([a, b]), mode="r")
        short_a, short_b = triangle[:, :-1], triangle[:, -1]
    fit = lawson_hanson(short_a, short_b, max_iter)
    residual, yes = matmul(a, fit.x) - b, jnp.array(True)
    multipliers = jnp.where(fit.qr.chosen, 0, jnp.maximum(matmul(residual, a), 0))
    answer = Answer(fit.x, b[:0], multipliers, fit.iterations, fit.converged, yes, yes)
    return LSQResult(fit.x, multipliers, *_outcome(answer, norm(residual), a, b))


@eqx.filter_jit
def _ldp(g: Array, h: Array, max_iter: int) -> LSQResult:
    answer, _ = least_distance(g, h, max_iter)
    outcome = _outcome(answer, norm(answer.x), g, jnp.maximum(h, 0))
    return LSQResult(answer.x, answer.multipliers_ineq, *outcome)


@eqx.filter_jit
def _lsei(
    e: Array, f: Array, c: Array, d: Array, g: Array, h: Array, max_iter: int
) -> LSEIResult:
    answer = constrained_least_squares(e, f, c, d, g, h, max_iter)
    residual = norm(matmul(e, answer.x) - f)
    outcome = _outcome(answer, residual, c, d, g, jnp.maximum(h, 0))
    return LSEIResult(*answer[:3], *outcome)


def _outcome(
    answer: Answer, residual: Scalar, *data: Array
) -> tuple[Any, Scalar, Count]:
    """The status, the residual norm and the iterations."""
    finite: Flag = jnp.isfinite(residual + sum(map(jnp.sum, (answer.x, *data))))
    _, status = first_of(
        (~finite, STATUS.nonfinite),
        (~answer.regular, STATUS.singular),
        (~answer.feasible, STATUS.infeasible),
        (~answer.finished, STATUS.max_iter_reached),
        (jnp.array(True), STATUS.successful),
    )
    return status, residual, answer.iterations


def _limit(max_iter: int | None, candidates: int) -> int:
    if max_iter is None:
        return ITERATIONS_PER_VARIABLE * candidates
    check_count("max_iter", max_iter)
    return int(max_iter)


def _systems(*named: tuple[str, Any, str, Any]) -> list[tuple[Array, Array]]:
    """Each (name, matrix, name, vector) as arrays of one float dtype, with as many
    columns as the first. A later pair that was left out has no rows."""
    given = [jnp.asarray(a) for entry in named for a in entry[1::2] if a is not None]
    floats = [a.dtype for a in given if jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = max(floats or [jnp.zeros(()).dtype], key=lambda dtype: dtype.itemsize)
    systems: list[tuple[Array, Array]] = []
    for matrix_name, matrix, vector_name, vector in named:
        names = f"`{matrix_name}` and `{vector_name}`"
        if matrix is None and vector is None and systems:
            matrix, vector = systems[0][0][:0], systems[0][1][:0]
        if matrix is None or vector is None:
            raise ValueError(f"{names} must be given together.")
        matrix, vector = jnp.asarray(matrix), jnp.asarray(vector)
        if jnp.iscomplexobj(matrix) or jnp.iscomplexobj(vector):
            raise TypeError(f"{names} must be real. Stack their two parts as rows.")
        n = systems[0][0].shape[1:] if systems else matrix.shape[-1:]
        if vector.ndim != 1 or matrix.ndim != 2 or matrix.shape != (vector.size, *n):
            raise ValueError(
                f"{names} must have shapes (m, {n[0] if systems else 'n'}) and (m,), "
                f"not {matrix.shape} and {vector.shape}. For a batch, use `jax.vmap`."
            )
        # LAPACK has no routines in half precision.
        least = dtype if dtype.itemsize >= jnp.dtype("float32").itemsize else "float32"
        systems.append((matrix.astype(least), vector.astype(least)))
    message = "`slsqp_jax.lsq` cannot be differentiated. Solve with `SLSQP` instead."
    return eqxi.nondifferentiable(systems, msg=message)
