"""A working-set system without its units, which is what the Krylov solvers work on.

The variables are scaled so that the Hessian's diagonal is about one, the constraints'
normals to unit length, and the right-hand side to unit size. Each constraint also gets
a slack t = delta * y, where delta^2 is its scaled dual regularisation (`softness`). The
system then says that z = (x, t) solves

    minimise  1/2 x'Hx + 1/2 t't + g'x    subject to    C z = A x + delta * t = b,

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

# The least dual regularisation of a unit row, in machine epsilons, is
# _PIVOT_SAFETY * (_ENTRY_ROUNDING + sqrt(k)) for k active constraints. The bracket is
# the error in a Cholesky pivot of C C': a few roundings to form and scale the entry,
# and k more of random sign to eliminate. The pivot of a dependent row is only its
# regularisation, which must exceed that error for the pivot to stay positive.
_PIVOT_SAFETY, _ENTRY_ROUNDING = 4, 3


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

    The scales are zero on fixed variables and inactive constraints, which masks them.
    """

    system: WorkingSetSystem
    column_scale: Float[Array, " n"]
    row_scale: Float[Array, " m"]
    delta: Float[Array, " m"]
    min_regularisation: Scalar
    size: Scalar

    @classmethod
    def of(cls, system: WorkingSetSystem) -> "ScaledSystem":
        diagonal = positive_or(system.hessian.scale(), 1.0)
        columns = jnp.where(system.free, jax.lax.rsqrt(diagonal), 0)
        squared_norms = system.jacobian.gram_diagonal(columns**2)
        n_active = count(system.active).astype(columns.dtype)
        least = (
            _PIVOT_SAFETY * epsilon(columns) * (_ENTRY_ROUNDING + jnp.sqrt(n_active))
        )
        mu = positive_or(jnp.maximum(system.softness, least * squared_norms), 1.0)
        rows = jnp.where(system.active, jax.lax.rsqrt(squared_norms + mu), 0)
        delta = jnp.where(system.active, jnp.sqrt(mu) * rows, 1)
        size = jnp.maximum(
            max_abs(jnp.where(system.free, columns * system.gradient, 0)),
            max_abs(jnp.where(system.active, rows * system.rhs, 0)),
        )
        return cls(system, columns, rows, delta, least, positive_or(size, 1.0))

    @property
    def gradient(self) -> Float[Array, " z"]:
        g = jnp.where(self.system.free, self.column_scale * self.system.gradient, 0)
        return jnp.concatenate([g / self.size, jnp.zeros_like(self.delta)])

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

    def constraints_mv(self, z: Float[Array, " z"]) -> Float[Array, " m"]:
        """C z."""
        x, t = self.split(z)
        product = self.system.jacobian.mv(self.column_scale * x)
        return self.row_scale * product + self.delta * t

    def constraints_rmv(self, y: Float[Array, " m"]) -> Float[Array, " z"]:
        """C' y."""
        product = self.system.jacobian.rmv(self.row_scale * y)
        return jnp.concatenate([self.column_scale * product, self.delta * y])

    def gram(self) -> Float[Array, "m m"]:
        """C C', whose diagonal is one."""
        gram = self.system.jacobian.gram(self.column_scale**2)
        gram = self.row_scale[:, None] * gram * self.row_scale[None, :]
        return gram + jnp.diag(self.delta**2)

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

        An error in a slack enters only its own constraint, multiplied by `delta`.
        """
        x, t = self.split(residual)
        return jnp.sqrt(dot(x, x) + dot(self.delta * t, self.delta * t))

    def step(self, z: Float[Array, " z"]) -> Float[Array, " n"]:
        """The step d, in the caller's units."""
        return self.size * self.column_scale * self.split(z)[0]

    def multipliers(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        """The multipliers, in the caller's units."""
        return self.size * self.row_scale * y

    def unscaled_gradient(self, residual: Float[Array, " z"]) -> Float[Array, " n"]:
        """A gradient, in the caller's units."""
        return self.size * self._root_diagonal() * self.split(residual)[0]

    def unscaled_residual(self, residual: Float[Array, " m"]) -> Float[Array, " m"]:
        """A residual of the constraints, in the caller's units."""
        return self.size * positive_or(1 / self.row_scale, 0.0) * residual

    def _root_diagonal(self) -> Float[Array, " n"]:
        return positive_or(1 / self.column_scale, 0.0)
