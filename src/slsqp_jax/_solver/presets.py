"""Two published methods, as keywords for `SLSQP`."""

import dataclasses
from typing import Any

from .._common.config import SLSQPConfig, ToleranceConfig
from .._globalisation.augmented_lagrangian import AugmentedLagrangian
from .._globalisation.backtracking import Backtracking
from .._globalisation.l1 import KraftMerit
from .._globalisation.wolfe import StrongWolfe
from .._hessian.bfgs import DenseBFGS
from .._qp.dense.augmented import AugmentedQP
from .._qp.dense.goldfarb_idnani import GoldfarbIdnani
from .._qp.dense.least_squares import LeastSquaresQP
from .._sqp.termination import KraftTermination, OpenSQPTermination
from .validation import changed_settings


def opensqp_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    return _completed(
        keywords,
        hessian=DenseBFGS(scaled=False),
        qp_solver=AugmentedQP(GoldfarbIdnani()),
        merit=AugmentedLagrangian(),
        line_search=StrongWolfe(),
        termination=OpenSQPTermination(),
    )


def kraft_keywords(keywords: dict[str, Any], ftol: float | None) -> dict[str, Any]:
    if ftol is not None and "termination" in keywords:
        raise ValueError("`ftol` belongs to the `termination` replaced. Leave one out.")
    config = keywords.get("config") or SLSQPConfig()
    if getattr(config, "tolerance", None) is SLSQPConfig().tolerance:
        loose = dataclasses.replace(config, tolerance=ToleranceConfig(rtol=1e-4))
        keywords = keywords | {"config": loose}
    return _completed(
        keywords,
        hessian=DenseBFGS(scaled=False),
        # SciPy's weight of 100, raised tenfold, is on the root of the Hessian.
        qp_solver=AugmentedQP(
            LeastSquaresQP(),
            weight=100**2,
            growth=10**2,
            max_weight=1e14,
            patience=None,
            retries=5,
            split_equalities=False,
        ),
        merit=KraftMerit(),
        line_search=Backtracking(max_steps=11, armijo_c1=0.1, take_last=True),
        termination=KraftTermination(ftol),
    )


def _completed(keywords: dict[str, Any], **parts: Any) -> dict[str, Any]:
    """The caller's `keywords`, with `parts` for those left out. A part takes from the
    config each setting that was changed and that it has."""
    config = keywords.get("config")
    if isinstance(config, SLSQPConfig):
        for argument, setting, value in changed_settings(config):
            if hasattr(parts[argument], field := setting.split(".")[1]):
                parts[argument] = dataclasses.replace(parts[argument], **{field: value})
    return parts | keywords
