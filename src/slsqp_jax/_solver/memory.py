"""Refusing a problem that is too large, before anything is allocated."""

from .._hessian.base import AbstractHessian
from .._hessian.lbfgs import LBFGS
from .._kkt.direct import DirectSolver, is_tall
from .._kkt.krylov.projected_cg import HRInexactSTCG, ProjectedCGCraig
from .._kkt.system import AbstractInnerSolver
from .._problem.problem import Problem

# An array lives beside a weighted copy and the trial point's version of itself.
_COPIES = 3


def _forms_gram(inner: AbstractInnerSolver | None) -> bool:
    """Whether `inner` forms an m x m matrix however many rows there are."""
    if isinstance(inner, HRInexactSTCG):
        inner = inner.inner
    return not isinstance(inner, DirectSolver | ProjectedCGCraig | None)


def check_memory(
    problem: Problem,
    hessian: AbstractHessian,
    elastic: bool,
    krylov: AbstractInnerSolver | None,
    limit: float,
) -> None:
    """Any QP solver but the `elastic` one is taken to make rows of the bounds. The
    elastic one keeps its direct solve for the fallback, whatever `krylov` is."""
    memory = hessian.memory if isinstance(hessian, LBFGS) else None
    n, m, pairs = problem.layout.size, problem.m, 2 * (memory or 0)
    if not elastic:
        side = 2 * n
    elif is_tall(n, m):
        side = max(2 * n + 8, m if _forms_gram(krylov) else 0)
    else:
        side = m + (n if memory is None else pairs)
    entries = (m + pairs) * n + side**2
    size = _COPIES * entries * problem.lower.dtype.itemsize
    if size > limit:
        raise ValueError(
            f"With {n:,} variables and {m:,} constraints, the dense {m:,} x {n:,} "
            f"Jacobian, the Hessian model and the {side:,} x {side:,} linear system "
            f"need about {size / 1e9:.3g} GB, above `SLSQPConfig.memory_limit` "
            f"({limit / 1e9:.3g} GB). Raise that limit, or write limits on single "
            "variables as `bounds`, which take no rows."
        )
