"""Checks on keywords and settings, with errors that name them."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

# Counts are compared with 32-bit integers inside the solve.
_COUNT_LIMIT = 2**31


class Rule(NamedTuple):
    """A value must be of `kind`, and satisfy `holds`. `wording` says so in errors."""

    kind: type
    holds: Callable[[Any], bool]
    wording: str

    def check(self, name: str, value: object) -> None:
        message = f"`{name}` must be {self.wording}, not {value!r}."
        if not _is_kind(value, self.kind):
            raise TypeError(message)
        if not self.holds(value):
            raise ValueError(message)


def _is_kind(value: object, kind: type) -> bool:
    if kind in (int, float):
        wanted = numbers.Integral if kind is int else numbers.Real
        return isinstance(value, wanted) and not isinstance(value, bool)
    return isinstance(value, kind)


def count_rule(least: int) -> Rule:
    wording = f"an integer, at least {least}"
    return Rule(int, lambda v: least <= int(v) < _COUNT_LIMIT, wording)


def number_rule(*, positive: bool = False, below: float = math.inf) -> Rule:
    """0 <= value < below, and value > 0 if `positive`."""
    return Rule(
        float,
        lambda v: 0 <= float(v) < below and not (positive and v == 0),
        f"a number in {'(' if positive else '['}0, {below:g})",
    )


def check_count(name: str, value: object, least: int = 1) -> None:
    count_rule(least).check(name, value)


def check_number(
    name: str, value: object, *, positive: bool = False, below: float = math.inf
) -> None:
    number_rule(positive=positive, below=below).check(name, value)
