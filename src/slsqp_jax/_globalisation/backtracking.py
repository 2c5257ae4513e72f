"""Plain backtracking, as in Kraft's SLSQP."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._common.arrays import Flag, epsilon, select
from .line import AbstractLineSearch, Line, Search, check_armijo

# The limits on each trial, as a share of the last. The first is Kraft's, and the second
# ensures progress when `armijo_c1` is large.
_LEAST, _MOST = 0.1, 0.9


class Backtracking(AbstractLineSearch):
    """Shortens the step by quadratic interpolation, at most tenfold at a time, until
    it achieves Armijo's decrease.

    **Arguments:**

    - `max_steps`, `armijo_c1`: as in `LineSearchConfig`. On a plateau each trial only
        halves the step, so it allows many.
    - `take_last`: whether to accept the last trial, if it is finite, in place of
        failing. SciPy does.
    """

    max_steps: int = eqx.field(static=True, default=60)
    armijo_c1: float = eqx.field(static=True, default=1e-4)
    take_last: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_armijo(self.max_steps, self.armijo_c1)

    def search(self, line: Line) -> Search:
        downhill = (line.slope < 0) | line.direction.forced

        def decreased(last: Search) -> Flag:
            enough = self.armijo_c1 * last.alpha * line.slope
            return last.succeeded & (last.trial.change <= enough)

        def go_on(last: Search) -> Flag:
            vanished = last.succeeded & (
                last.alpha * line.direction.length <= epsilon(last.alpha)
            )
            spent = vanished | (last.evaluations >= self.max_steps)
            return downhill & ~decreased(last) & ~spent

        def shorten(last: Search) -> Search:
            share = jnp.minimum(jnp.fmax(line.parabola(last.trial), _LEAST), _MOST)
            alpha = jnp.where(last.evaluations == 0, 1, share * last.alpha)
            return Search(line.at(alpha), last.evaluations + 1)

        last = jax.lax.while_loop(go_on, shorten, Search(line.origin, 0))
        taken = jnp.isfinite(last.trial.change) if self.take_last else decreased(last)
        return Search(select(taken, last.trial, line.origin), last.evaluations)
