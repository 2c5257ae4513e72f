"""A bar that shows how near a solve is to its tolerance."""

import dataclasses
import sys

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .._common.arrays import Count, Flag, Scalar
from .._common.checks import check_count

# The bar spans at least one digit, however loose the tolerance.
_LOOSEST = 0.1


@dataclasses.dataclass(frozen=True)
class ProgressBar:
    """Pass as `verbose=ProgressBar()` to draw a bar on standard error.

    The number of steps is not known in advance, so the bar shows the share of the
    digits of accuracy that have been gained. It can move back. A batch has one bar,
    which follows its slowest member.

    **Arguments:**

    - `width`: of the bar, in characters.
    """

    width: int = 30

    def __post_init__(self) -> None:
        check_count("width", self.width)


def advance(
    bar: ProgressBar, steps: Count, error: Scalar, rtol: float, done: Flag
) -> None:
    """Redraw after a step that left the relative KKT residual `error`."""
    target = min(rtol, _LOOSEST)
    percent = jnp.clip(jnp.nan_to_num(100 * jnp.log(error) / jnp.log(target)), 0, 99)
    left = jnp.where(done, 1, 100 - percent.astype(jnp.int32))
    _draw(bar, eqxi.unvmap_max(steps), eqxi.unvmap_max(left), end="")


def finish(bar: ProgressBar, steps: Count, succeeded: Flag) -> None:
    left = eqxi.unvmap_max(jnp.where(succeeded, 0, jnp.full_like(steps, 100)))
    _draw(bar, eqxi.unvmap_max(steps), left, end="\n")


def _draw(bar: ProgressBar, steps: Count, left: Count, end: str) -> None:
    def write(steps: Count, left: Count) -> None:
        percent = 100 - int(left)
        if end and percent < 100:  # Leave the bar where it got to.
            text = "  not solved"
        else:
            filled = "#" * (bar.width * percent // 100)
            text = f"\r[{filled:{bar.width}}] {percent:3}%  step {int(steps)}"
        print(text, end=end, file=sys.stderr, flush=True)

    jax.debug.callback(write, steps, left)
