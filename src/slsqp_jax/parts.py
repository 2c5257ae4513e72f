"""The parts that `SLSQP` is built from, and what is needed to write new ones.

| Argument of `SLSQP` | Abstract class | Supplied |
|---|---|---|
| `hessian` | `AbstractHessian` | `DenseBFGS`, `LBFGS` |
| `qp_solver` | `AbstractQPSolver` | `GoldfarbIdnani`, `LeastSquaresQP`, `AugmentedQP` |
| `merit` | `AbstractMerit` | `L1Merit`, `KraftMerit`, `AugmentedLagrangian` |
| `line_search` | `AbstractLineSearch` | `ArcSearch`, `Backtracking`, `StrongWolfe` |
| `termination` | | `KraftTermination`, `OpenSQPTermination` |
"""

from ._direction import Direction
from ._hessian.base import AbstractHessian, Secant
from ._hessian.dense import DenseBFGS
from ._hessian.lbfgs import LBFGS
from ._merit.augmented_lagrangian import AugmentedLagrangian
from ._merit.base import AbstractMerit
from ._merit.l1 import KraftMerit, L1Merit
from ._problem import Point
from ._qp.augmented import AugmentedQP
from ._qp.base import AbstractQPSolver, QPSolution, QuadraticProgram
from ._qp.goldfarb_idnani import GoldfarbIdnani
from ._qp.least_squares import LeastSquaresQP
from ._search.arc import ArcSearch
from ._search.backtracking import Backtracking
from ._search.base import AbstractLineSearch, Line, Search, Trial
from ._search.wolfe import StrongWolfe
from ._termination.rules import KraftTermination, OpenSQPTermination

__all__ = [
    "LBFGS",
    "AbstractHessian",
    "AbstractLineSearch",
    "AbstractMerit",
    "AbstractQPSolver",
    "ArcSearch",
    "AugmentedLagrangian",
    "AugmentedQP",
    "Backtracking",
    "DenseBFGS",
    "Direction",
    "GoldfarbIdnani",
    "KraftMerit",
    "KraftTermination",
    "L1Merit",
    "LeastSquaresQP",
    "Line",
    "OpenSQPTermination",
    "Point",
    "QPSolution",
    "QuadraticProgram",
    "Search",
    "Secant",
    "StrongWolfe",
    "Trial",
]
