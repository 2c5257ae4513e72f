"""Kernels hold only what XLA can compile into one, and change no result."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

from slsqp_jax import SLSQP, Bounds
from slsqp_jax._common.control import only_if
from slsqp_jax._kernels import safety
from slsqp_jax._kernels.call import in_kernels
from slsqp_jax._kernels.partition import Partition

pytestmark = pytest.mark.skipif(not safety.are_available(), reason="an untested XLA")

RNG = np.random.default_rng(0)
MATRIX, PLACES = RNG.uniform(0.1, 0.9, (12, 12)), np.array([3, -20, 3, 40, 7], np.int32)


def listed(a):
    """Every operation that a kernel may hold."""
    x, k = a[0], (8 * a[1]).astype(np.int32)
    unary = "abs ceil cos erf exp expm1 floor log log1p logistic neg round rsqrt sign"
    unary += " sin sqrt square tan tanh is_finite stop_gradient optimization_barrier"
    binary = "add atan2 div eq ge gt le lt max min mul ne nextafter pow rem sub"
    bits = ("and", "or", "xor"), ("left", "right_arithmetic", "right_logical")
    bits = [f"bitwise_{b}" for b in bits[0]] + [f"shift_{b}" for b in bits[1]]
    own = jax.custom_batching.custom_vmap(jnp.cos), jax.nn.relu, jax.custom_vjp(jnp.sin)
    own[0].def_vmap(lambda size, batched, x: (jnp.cos(x), True))
    own[2].defvjp(lambda x: (x, None), lambda _, t: (t,))
    return [
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(x, a[2]) for name in binary.split()],
        [getattr(lax, name)(k, k[::-1]) for name in bits],
        [
            f(a, 0)
            for f in (jnp.argmax, jnp.argmin, jnp.max, jnp.min, jnp.prod, jnp.sum)
        ],
        [jnp.all(a > 0.2, 1), jnp.any(a > 0.8, 1), ~k, x**3, a @ x, x @ a, x @ x],
        [
            lax.clamp(a[1], x, a[1] + 1),
            lax.bitcast_convert_type(k, np.uint32),
            x.copy(),
        ],
        [
            x[k],
            jnp.pad(x, 1),
            a.T.ravel(),
            jnp.stack(jnp.unstack(a)[:2]),
            jnp.arange(3),
        ],
        [
            jnp.split(jnp.tile(x, 2), 2),
            jnp.append(x, x),
            lax.dynamic_update_slice(x, a[3, :2], k[:1]),
        ],
        [lax.dynamic_slice(x, k[:1], [2]), jax.grad(lambda x: x @ jnp.sin(x))(x)],
        lax.reduce(
            (x, k), (x[0] * 0, k[0] * 0), lambda p, q: (p[0] + q[0], p[1] | q[1]), [0]
        ),
        lax.scan(lambda c, row: (c + row, c[0]), x, a),
        lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * v, x),
        [only_if(x[0] > 0, lambda: 2 * x, x), *(f(x) for f in own)],
        lax.platform_dependent(cpu=lambda: x, default=lambda: -x),
    ]


def rewritten(a):
    """Every operation that becomes a loop."""
    x, definite = a[0], a @ a.T + jnp.eye(12, dtype=a.dtype)
    solve, stack = jax.scipy.linalg.solve_triangular, a.reshape(3, 4, 12)
    return [
        [x.at[PLACES].add(a[1, :5], mode=mode) for mode in ("drop", "clip")],
        [a.at[PLACES[1:], 2:5].set(a[:4, :3]), a.at[:, PLACES].add(a[:, :5])],
        [a.at[2, 3].set(x[0]), a.at[PLACES, PLACES[::-1]].add(x[:5])],
        [
            jnp.einsum("bik,bjk->bij", stack, stack),
            jnp.einsum("bik,bil->kl", stack, stack),
        ],
        [jnp.linalg.cholesky(definite), jnp.linalg.cholesky(-definite)],
        [solve(definite, a[:, :2], t, lower) for t in "NT" for lower in (True, False)],
        [solve(a, x, lower=True, unit_diagonal=True), a.sum(), a.max(), a.min()],
    ]


def others(a):
    """What a kernel cannot hold, between runs that it can. Some of those are given
    arguments that are constant, empty, or of no effect."""
    x, long = a[0], jnp.tile(a, (6, 6))
    found = [
        jnp.sort(x),
        jnp.fft.rfft(x).real,
        jnp.cumsum(x),
        jnp.linalg.inv(long.T @ long + jnp.eye(72, dtype=a.dtype))[0],
    ]
    found += [long.sum(), long.max(0), jax.pure_callback(np.sin, x, x), x[:0]]
    found += [long.reshape(2, -1, 3).sum(axes) for axes in (0, 2, (0, 2))]
    found += [jnp.zeros(3, a.dtype), jnp.sort(jnp.ones(2, a.dtype))]
    found = lax.cond(x[0] > 0, lambda: [jnp.sort(x), *found], lambda: [x, *found])
    return [
        [jnp.sin(2 * v + 1) for v in found],
        [lax.select(True, x, x * v.sum()) for v in found],
    ]


def names_in(jaxpr):
    inner = (names_in(j) for e in jaxpr.eqns for j in jaxprs_in_params(e.params))
    return {eqn.primitive.name for eqn in jaxpr.eqns}.union(*inner)


def agree(found, expected, dtype=np.float64):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        assert_allclose(a, b, *[np.finfo(dtype).eps ** 0.5] * 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("fn", [listed, rewritten, others])
def test_kernels_agree_with_xla_and_read_all_their_arguments(fn, dtype):
    a = MATRIX.astype(dtype)
    compiled = jax.jit(lambda a: in_kernels(lambda: fn(a))).lower(a).compile()
    agree(compiled(a), jax.jit(fn)(a), dtype)
    text = compiled.as_text()
    if fn is not others:
        partition = Partition()
        assert partition.survey(partition.with_forms(jax.make_jaxpr(fn)(a).jaxpr)).safe
    kernels = re.findall(r"to_apply=(%xla_metadata_call[\w.]*)", text)
    assert kernels
    for name in kernels:
        body = text.split(f"\n{name} (")[1].split("\n}")[0]
        for argument in re.findall(r"(%[\w.]+) = \S+ parameter", body):
            assert len(re.findall(rf"{re.escape(argument)}(?![\w.])", body)) > 1


def test_each_safe_operation_is_compiled_above():
    safe = safety.ELEMENTWISE | safety.MOVING | safety.REDUCING | safety.CALLING
    assert safe - names_in(jax.make_jaxpr(listed)(MATRIX).jaxpr) == {"closed_call"}


@pytest.mark.parametrize(
    "fn", [lambda a, b: jnp.linalg.solve(a, b), lambda a, b: jnp.sort(a @ b)]
)
def test_nested_batches_and_derivatives_agree(fn):
    def transformed(fn):
        inner = jax.vmap(lambda a, b: [fn(a, b), b[0], jnp.ones(2)][::2], (None, 1))
        values = jax.vmap(inner, (0, None))(
            jnp.stack([MATRIX, MATRIX.T]), MATRIX[:, :3]
        )
        return values, jax.grad(lambda b: fn(MATRIX, b)[0])(MATRIX[0])

    found = jax.jit(lambda: transformed(lambda *a: in_kernels(lambda: fn(*a))))()
    agree(found, jax.jit(lambda: transformed(fn))())


@pytest.mark.parametrize("n", [4, 20])
def test_a_batch_of_small_solves_runs_in_kernels(n):
    """One unknown operation, in any platform's branch, would double its compilation."""
    solver = SLSQP(eq_constraint_fn=lambda x, _: x @ x - 1, bounds=Bounds(0, 1))

    def solve(x0):
        return optx.minimise(lambda x, _: x[0], solver, x0, throw=False).value

    assert "small_call" in jax.jit(jax.vmap(solve)).lower(np.ones((8, n))).as_text()


def test_other_platforms_and_a_refusal_get_no_kernel(monkeypatch):
    def text(platform):
        fn = jax.jit(lambda a: in_kernels(lambda: rewritten(a)))
        return jax.export.export(fn, platforms=[platform])(MATRIX).mlir_module()

    assert ["small_call" in text(p) for p in ("cpu", "cuda", "tpu")] == [1, 0, 0]
    monkeypatch.setenv("SLSQP_JAX_KERNELS", "0")
    assert "small_call" not in text("cpu")
