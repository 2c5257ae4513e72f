"""A step as it was taken, for the safeguards and the diagnostics to judge."""

import equinox as eqx

from ._arrays import Count, Flag, Scalar
from ._hessian.base import Secant
from ._merit.line_search import Search
from ._merit.penalty import PenaltyMerit
from ._problem import Point
from ._proposal import Proposal
from ._termination import Verdict


class Step(eqx.Module):
    """`skipped` is whether the model left out the `secant`, and `moved` is the length
    of the step relative to x."""

    number: Count
    start: Point
    proposal: Proposal
    merit: PenaltyMerit
    search: Search
    secant: Secant
    skipped: Flag
    moved: Scalar
    verdict: Verdict
