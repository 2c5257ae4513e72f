"""Compiling a step with the options that make it quickest to get."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# The older code generator compiles a solve in half the time, and runs it as fast. One
# module for all its kernels takes a quarter of the memory mappings.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Up to this many variables and rows a step spends its time between kernels, and not in
# them. Optimising them would triple the compile time for nothing, and a schedule made
# for concurrency would add a third to the run time in waits between threads.
_SMALL = 100
_IF_SMALL = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """XLA's options change between releases, and an unknown one is an error."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
        return True
    return False


def quick_jit(fn: Callable, order: int) -> Callable:
    """`jax.jit`, for a problem whose variables and rows number `order`."""
    wanted = _OPTIONS | (_IF_SMALL if order <= _SMALL else {})
    options = {k: v for k, v in wanted.items() if _is_accepted(k, v)}
    return jax.jit(fn, compiler_options=options)
