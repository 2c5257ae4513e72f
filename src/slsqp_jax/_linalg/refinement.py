"""Refining the solution of a nearby system, with a memory of the last few steps.

`refine` minimises the residual, by generalised conjugate residuals. `Anderson`
minimises the next correction instead (Walker and Ni, 2011). That measures the error,
which small singular values can hide from the residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._common.arrays import Count, Flag, Scalar, dot, matmul, norm, positive_or
from .._common.control import while_loop

Vector = Float[Array, " k"]

# A shift spoils only the few least eigenvalues, and each takes one step to find. So
# this many are remembered for a Newton step, and this many for a derivative.
_KEPT, _KEPT_BY_ANDERSON = 4, 6
# The iteration ends at a residual above this share of the last. It is then rounding
# error, or the system is singular.
_STALLED = 0.9


class Refined(NamedTuple):
    """`error` is the residual's norm over that of the right-hand side."""

    x: Vector
    error: Scalar
    solves: Count


class Memory(NamedTuple):
    """The last few `steps`, and their `images` under a linear map, which are
    orthonormal or zero. Step number j is in row j, modulo the number of rows."""

    steps: Float[Array, "kept k"]
    images: Float[Array, "kept k"]

    @classmethod
    def empty(cls, like: Vector, kept: int) -> "Memory":
        return cls(*[jnp.zeros((kept, like.size), like.dtype)] * 2)

    def orthogonalised(self, step: Vector, image: Vector, known: Count) -> tuple:
        """To the `known` steps, with the factor that would give the image unit length.
        Most solves end before they know any, and so read nothing."""

        def subtract(j: Count, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            old, old_image = (rows[j] for rows in self)
            overlap = dot(pair[1], old_image)
            return pair[0] - overlap * old, pair[1] - overlap * old_image

        known = jnp.minimum(known, len(self.steps))
        step, image = jax.lax.fori_loop(0, known, subtract, (step, image))
        return step, image, 1 / positive_or(norm(image), jnp.inf)

    def adding(self, step: Vector, image: Vector, number: Count) -> "Memory":
        put, row = jax.lax.dynamic_update_index_in_dim, number % len(self.steps)
        return Memory(put(self.steps, step, row, 0), put(self.images, image, row, 0))


class _Iterate(NamedTuple):
    found: Refined
    residual: Vector
    memory: Memory
    going: Flag


def refine(
    product: Callable[[Vector], Vector],
    solve: Callable[[Vector], Vector],
    b: Vector,
    tolerance: Scalar | float,
    max_solves: int,
) -> Refined:
    """Solve `product(x) = b`, where `solve` inverts a regularised matrix. Its answer is
    the first iterate, and stands if the true matrix is singular."""
    size = positive_or(jnp.max(jnp.abs(b), initial=0), 1.0)
    b, zero = b / size, jnp.zeros_like(b)
    length = positive_or(norm(b), 1.0)

    def advance(last: _Iterate) -> _Iterate:
        (x, error, solves), residual = last.found, last.residual
        z, first = solve(residual), solves == 0
        # The residual of the first iterate is not orthogonal to its direction, so the
        # second takes its place in the memory.
        known = jnp.maximum(solves - 1, 0)
        z, image, unit = last.memory.orthogonalised(z, product(z), known)
        step = jnp.where(first, 1, unit * dot(unit * image, residual))
        left = norm(residual - step * image) / length
        useful = first | (left < _STALLED * error)
        step = jnp.where(useful, step, 0)
        found = Refined(x + step * z, jnp.where(useful, left, error), solves + 1)
        return _Iterate(
            found,
            residual - step * image,
            last.memory.adding(unit * z, unit * image, known),
            useful & (left > tolerance) & (found.solves < max_solves),
        )

    nothing = Refined(zero, jnp.ones_like(size), jnp.zeros((), jnp.int32))
    start = _Iterate(nothing, b, Memory.empty(b, _KEPT), jnp.array(True))
    found = while_loop(lambda last: last.going, advance, start).found
    return found._replace(x=size * found.x)


class Anderson(NamedTuple):
    """The last `correction`, and the `step` that was taken for it."""

    memory: Memory
    correction: Vector
    step: Vector

    @classmethod
    def start(cls, like: Vector) -> "Anderson":
        zero = jnp.zeros_like(like)
        return cls(Memory.empty(like, _KEPT_BY_ANDERSON), zero, zero)

    def after(self, correction: Vector, count: Count) -> "Anderson":
        """With the `step` to take for this `correction`, after `count` others."""
        effect = jnp.where(count > 0, self.correction - correction, 0)
        step, effect, unit = self.memory.orthogonalised(self.step, effect, count)
        steps, images = memory = self.memory.adding(unit * step, unit * effect, count)
        gain = matmul(matmul(images, correction), steps - images)
        return Anderson(memory, correction, correction + gain)
