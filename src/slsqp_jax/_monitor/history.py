"""The opt-in record of each step."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import placeholder

# Each column, and the step's figure that fills it.
_COLUMNS = {
    "step": "step",
    "objective": "objective",
    "violation": "violation",
    "stationarity": "stationarity",
    "step_length": "step_length",
    "step_size": "last_step_size",
    "working_set_size": "working_set_size",
}


class History(eqx.Module):
    """A ring of rows, `placeholder()` until written. Step 0 is the start."""

    rows: Float[Array, "*batch length columns"]

    @classmethod
    def empty(cls, steps: int, dtype: Any) -> "History":
        return cls(jnp.full((steps + 1, len(_COLUMNS)), placeholder(), dtype))

    def add(self, figures: dict[str, Array]) -> "History":
        row = jnp.stack([figures[k].astype(self.rows.dtype) for k in _COLUMNS.values()])
        return History(self.rows.at[figures["step"] % len(self.rows)].set(row))

    def columns(self) -> dict[str, Float[Array, " length"]]:
        """Oldest first."""
        rows = jnp.roll(self.rows, -jnp.nanargmin(self.rows[:, 0]), axis=0)
        return dict(zip(_COLUMNS, rows.T, strict=True))
