"""The parts that `SLSQP` is built from, and what is needed to write new ones.

| Argument of `SLSQP` | Abstract class | Supplied |
|---|---|---|
| `hessian` | `AbstractHessian` | `DenseBFGS`, `LBFGS` |
| `qp_solver` | `AbstractQPSolver` | `ElasticQP` and three dense ones |
| `merit` | `AbstractMerit` | `L1Merit`, `KraftMerit`, `AugmentedLagrangian` |
| `line_search` | `AbstractLineSearch` | `ArcSearch`, `Backtracking`, `StrongWolfe` |
| `termination` | | `KraftTermination`, `OpenSQPTermination` |
"""

from ._globalisation.arc import ArcSearch
from ._globalisation.augmented_lagrangian import AugmentedLagrangian
from ._globalisation.backtracking import Backtracking
from ._globalisation.direction import Direction
from ._globalisation.l1 import KraftMerit, L1Merit
from ._globalisation.line import AbstractLineSearch, Line, Search, Trial
from ._globalisation.merit import AbstractMerit
from ._globalisation.wolfe import StrongWolfe
from ._hessian.base import AbstractHessian, Secant
from ._hessian.bfgs import DenseBFGS
from ._hessian.lbfgs import LBFGS
from ._problem.problem import Point
from ._qp.base import AbstractQPSolver, QPSolution, QuadraticProgram
from ._qp.dense.augmented import AugmentedQP
from ._qp.dense.goldfarb_idnani import GoldfarbIdnani
from ._qp.dense.least_squares import LeastSquaresQP
from ._qp.elastic.solver import ElasticQP
from ._sqp.termination import KraftTermination, OpenSQPTermination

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
    "ElasticQP",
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
