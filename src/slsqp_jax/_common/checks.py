"""Checks on numeric keywords, with errors that name the keyword."""

import math
import numbers


def check_count(name: str, value: object, least: int = 1) -> None:
    message = f"`{name}` must be an integer, at least {least}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if not least <= int(value) < 2**31:
        raise ValueError(message)


def check_number(
    name: str, value: object, *, positive: bool = False, below: float = math.inf
) -> None:
    """Require 0 <= value < below, and value > 0 if `positive`."""
    interval = f"{'(' if positive else '['}0, {below:g})"
    message = f"`{name}` must be a number in {interval}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not 0 <= float(value) < below or (positive and value == 0):
        raise ValueError(message)
