"""What the subproblem hands to the merit function and the line search."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._common.arrays import Flag, Scalar, dot
from .._problem.problem import Point, breach
from .._problem.scaling import Sizes


class Direction(eqx.Module):
    """A step proposed by the subproblem.

    **Attributes:**

    - `start`: the `Point` that it leaves.
    - `is_equality`: which rows are equalities.
    - `d`: the step.
    - `multipliers`: those of the subproblem.
    - `last_multipliers`: the estimate at `start`.
    - `curvature`: d'Bd, for the model B of the Hessian.
    - `relaxed`: whether the linearised constraints were inconsistent.
    - `relaxation`: the `QPSolution.relaxation` of the subproblem.

    The other fields are private.
    """

    start: Point
    is_equality: Bool[Array, " m"]
    d: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    last_multipliers: Float[Array, " m"]
    curvature: Scalar
    relaxed: Flag
    relaxation: Scalar

    sizes: Sizes
    # The least change of d that cancels an error in the active rows.
    correct: Callable[[Float[Array, " m"]], Float[Array, " n"]]
    # Whether to take the step wherever it leads, so long as that is finite.
    forced: Flag

    @property
    def objective_slope(self) -> Scalar:
        """The derivative of f along `d`."""
        return dot(self.start.gradient, self.d)

    @property
    def rows_slope(self) -> Float[Array, " m"]:
        """The derivative of the constraints along `d`."""
        return self.start.jacobian.mv(self.d)

    def breach(self, c: Float[Array, " m"]) -> Float[Array, " m"]:
        """The part of each constraint value that is a violation, with its sign."""
        return breach(c, self.is_equality)
