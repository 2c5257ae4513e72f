"""Measuring a compiled program."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax


def timed(run: Callable[[], Any], repeats: int = 5) -> tuple[Any, float]:
    """The result and the best time. Repeating stops once 5 s have been spent."""
    times, result = [], None
    while len(times) < repeats and sum(times) < 5:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return result, min(times)


def compiled(fn: Callable, argument: Any) -> tuple[Callable[[], Any], float]:
    """`fn(argument)` ready to run, and the time taken to trace and compile it."""
    start = time.perf_counter()
    program = jax.jit(fn).lower(argument).compile()
    return lambda: program(argument), time.perf_counter() - start


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def print_row(*cells: Any) -> None:
    """One line of a Markdown table."""
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|", flush=True)


def print_header(*headings: str) -> None:
    print()
    print_row(*headings)
    print("|---" * len(headings) + "|")
