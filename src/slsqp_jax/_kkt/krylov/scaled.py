"""A working-set system without its units, which is what the Krylov solvers work on.

The variables are scaled so that the Hessian's diagonal is about one, the rows to unit
length, and the right-hand side to unit size. Each row also gets a slack t = give * y,
where give^2 is its scaled softness. The system then says that z = (x, t) solves

    minimise  1/2 x'Hx + 1/2 t't + g'x    subject to    C z = A x + give * t = b,

with multipliers y. C has full row rank even if A does not.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from ..._common.arrays import Scalar, count, dot, epsilon, max_abs, positive_or
from ..system import Preconditioner, WorkingSetSystem

Operator = Callable[[Array], Array]


def cholesky_solver(matrix: Float[Array, "m m"]) -> Operator:
    """Factorise a positive definite matrix once, for many right-hand sides."""
    if matrix.size == 0:
        return lambda rhs: rhs
    solver = lx.Cholesky()
    operator = lx.MatrixLinearOperator(matrix, lx.positive_semidefinite_tag)
    factor = solver.init(operator, {})
    return lambda rhs: solver.compute(factor, rhs, {})[0]


class ScaledSystem(eqx.Module):
    """d = size * column_scale * x, and the multipliers are size * row_scale * y.

    The scales are zero on fixed variables and inactive rows, which masks them.
    """

    system: WorkingSetSystem
    column_scale: Float[Array, " n"]
    row_scale: Float[Array, " m"]
    give: Float[Array, " m"]
    least_softness: Scalar
    size: Scalar

    @classmethod
    def of(cls, system: WorkingSetSystem) -> "ScaledSystem":
        diagonal = positive_or(system.hessian.scale(), 1.0)
        columns = jnp.where(system.free, jax.lax.rsqrt(diagonal), 0)
        lengths = system.jacobian.gram_diagonal(columns**2)
        # Any less, and rounding in C C' could cancel the pivot of a dependent row.
        n_active = count(system.active).astype(columns.dtype)
        least = 4 * epsilon(columns) * (3 + jnp.sqrt(n_active))
        softness = positive_or(jnp.maximum(system.softness, least * lengths), 1.0)
        rows = jnp.where(system.active, jax.lax.rsqrt(lengths + softness), 0)
        give = jnp.where(system.active, jnp.sqrt(softness) * rows, 1)
        size = jnp.maximum(
            max_abs(jnp.where(system.free, columns * system.gradient, 0)),
            max_abs(jnp.where(system.active, rows * system.rhs, 0)),
        )
        return cls(system, columns, rows, give, least, positive_or(size, 1.0))

    @property
    def gradient(self) -> Float[Array, " z"]:
        g = jnp.where(self.system.free, self.column_scale * self.system.gradient, 0)
        return jnp.concatenate([g / self.size, jnp.zeros_like(self.give)])

    @property
    def rhs(self) -> Float[Array, " m"]:
        b = jnp.where(self.system.active, self.row_scale * self.system.rhs, 0)
        return b / self.size

    def split(
        self, z: Float[Array, " z"]
    ) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        return z[: self.column_scale.size], z[self.column_scale.size :]

    def hessian_mv(self, z: Float[Array, " z"]) -> Float[Array, " z"]:
        """(H x, t)."""
        x, t = self.split(z)
        product = self.column_scale * self.system.hessian.mv(self.column_scale * x)
        return jnp.concatenate([jnp.where(self.system.free, product, 0), t])

    def rows_mv(self, z: Float[Array, " z"]) -> Float[Array, " m"]:
        """C z."""
        x, t = self.split(z)
        product = self.system.jacobian.mv(self.column_scale * x)
        return self.row_scale * product + self.give * t

    def rows_rmv(self, y: Float[Array, " m"]) -> Float[Array, " z"]:
        """C' y."""
        product = self.system.jacobian.rmv(self.row_scale * y)
        return jnp.concatenate([self.column_scale * product, self.give * y])

    def gram(self) -> Float[Array, "m m"]:
        """C C', whose diagonal is one."""
        gram = self.system.jacobian.gram(self.column_scale**2)
        gram = self.row_scale[:, None] * gram * self.row_scale[None, :]
        return gram + jnp.diag(self.give**2)

    def preconditioner(self, precond_fn: Preconditioner | None) -> Operator:
        """`precond_fn` as an approximate inverse of `hessian_mv`."""
        if precond_fn is None:
            return lambda z: z

        def precondition(z: Array) -> Array:
            x, t = self.split(z)
            root = self._root_diagonal()
            return jnp.concatenate([root * precond_fn(root * x), t])

        return precondition

    def residual_norm(self, residual: Float[Array, " z"]) -> Scalar:
        """The error that a Lagrangian gradient stands for in the original equations.

        A slack's share shows up only in its row, multiplied by `give`.
        """
        x, t = self.split(residual)
        return jnp.sqrt(dot(x, x) + dot(self.give * t, self.give * t))

    def step(self, z: Float[Array, " z"]) -> Float[Array, " n"]:
        """The step d, in the caller's units."""
        return self.size * self.column_scale * self.split(z)[0]

    def multipliers(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        """The multipliers, in the caller's units."""
        return self.size * self.row_scale * y

    def force(self, residual: Float[Array, " z"]) -> Float[Array, " n"]:
        """A gradient, in the caller's units."""
        return self.size * self._root_diagonal() * self.split(residual)[0]

    def row_values(self, residual: Float[Array, " m"]) -> Float[Array, " m"]:
        """A residual of the rows, in the caller's units."""
        return self.size * positive_or(1 / self.row_scale, 0.0) * residual

    def _root_diagonal(self) -> Float[Array, " n"]:
        return positive_or(1 / self.column_scale, 0.0)
