"""Constrained nonlinear optimisation for JAX, as an Optimistix minimiser."""

from . import lpeca
from ._adjoint.hook import install as _install
from ._adjoint.kkt_adjoint import KKTAdjoint
from ._bounds import Bounds
from ._config import (
    AdaptiveCGConfig,
    LBFGSConfig,
    LineSearchConfig,
    LPECAConfig,
    PreconditionerConfig,
    ProximalConfig,
    QPConfig,
    SLSQPConfig,
    ToleranceConfig,
)
from ._diagnostics.counters import SLSQPDiagnostics
from ._hessian.base import lbfgs_should_skip
from ._inner.base import AbstractInnerSolver, InnerSolveResult, WorkingSetSystem
from ._inner.projected import HRInexactSTCG, ProjectedCGCholesky, ProjectedCGCraig
from ._inner.saddle_point import MinresQLPSolver
from ._qp.expand import QPResult, solve_qp
from ._results import RESULTS, is_successful
from ._solver import SLSQP
from ._state import SLSQPState, get_diagnostics

__all__ = [
    "RESULTS",
    "SLSQP",
    "AbstractInnerSolver",
    "AdaptiveCGConfig",
    "Bounds",
    "HRInexactSTCG",
    "InnerSolveResult",
    "KKTAdjoint",
    "LBFGSConfig",
    "LPECAConfig",
    "LineSearchConfig",
    "MinresQLPSolver",
    "PreconditionerConfig",
    "ProjectedCGCholesky",
    "ProjectedCGCraig",
    "ProximalConfig",
    "QPConfig",
    "QPResult",
    "SLSQPConfig",
    "SLSQPDiagnostics",
    "SLSQPState",
    "ToleranceConfig",
    "WorkingSetSystem",
    "get_diagnostics",
    "is_successful",
    "lbfgs_should_skip",
    "lpeca",
    "solve_qp",
]

_install()
