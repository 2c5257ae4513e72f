"""The kernels that stand in for XLA's own, against NumPy."""

import jax
import numpy as np
import pytest

from slsqp_jax._linalg.gram import gram
from slsqp_jax._linalg.lu import LU


@pytest.mark.parametrize("rows, n", [(3, 50), (1, 5000), (11, 5000), (7, 4099)])
def test_gram(rows, n):
    rng = np.random.default_rng(0)
    z, weights = rng.normal(size=(rows, n)), rng.random(n) * (rng.random(n) < 0.5)
    product = jax.jit(gram)(weights, z[:1], z[1:])
    np.testing.assert_allclose(product, z * weights @ z.T, atol=1e-10)


@pytest.mark.parametrize("k", [1, 5, 12])
def test_a_batch_of_systems_that_need_pivoting(k):
    rng = np.random.default_rng(0)
    matrices, rhs = rng.normal(size=(20, k, k)), rng.normal(size=(20, k))
    matrices[:, 0, : k // 2] = 0

    def solve(matrix, size, rhs):
        return LU.of(matrix, size).solve(rhs)

    sizes = rng.random((20, k))
    x = jax.jit(jax.vmap(solve))(matrices, sizes, rhs)
    np.testing.assert_allclose(jax.jit(solve)(matrices[0], sizes[0], rhs[0]), x[0])
    np.testing.assert_allclose(np.einsum("bij,bj->bi", matrices, x), rhs, atol=1e-9)
