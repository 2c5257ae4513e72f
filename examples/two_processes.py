"""A batch of problems shared between two processes, through `jax.distributed`.

    python examples/two_processes.py

With no arguments, this starts both processes on this machine. Each has two CPU devices,
and solves its half of 64 projections onto the unit ball.
"""

import argparse
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from slsqp_jax import SLSQP, is_successful

PROCESSES, BATCH = 2, 64


def project(target: Float[Array, "3"]) -> tuple[Float[Array, "3"], Bool[Array, ""]]:
    sol = optx.minimise(
        lambda x, target: jnp.sum((x - target) ** 2),
        SLSQP(ineq_constraint_fn=lambda x, _: 1 - jnp.sum(x**2)),
        jnp.zeros(3),
        target,
        throw=False,
    )
    return sol.value, is_successful(sol.result)


def work(coordinator: str, rank: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        coordinator,
        PROCESSES,
        rank,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )
    mesh, split = Mesh(np.array(jax.devices()), "batch"), PartitionSpec("batch")
    mine = np.random.default_rng(rank).normal(size=(BATCH // PROCESSES, 3))
    targets = jax.make_array_from_process_local_data(NamedSharding(mesh, split), mine)

    # Under `shard_map` each device stops when its own members have, without talking.
    solve = jax.shard_map(
        jax.vmap(project), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )

    @jax.jit
    def summarise(targets: Float[Array, "batch 3"]) -> tuple[Array, Array]:
        points, solved = solve(targets)
        lengths = jnp.linalg.norm(targets, axis=1, keepdims=True)
        error = jnp.abs(points - targets / jnp.maximum(lengths, 1))
        return jnp.sum(solved), jnp.max(error)

    solved, error = jax.device_get(summarise(targets))
    print(
        f"process {rank}: {solved} of {BATCH} solved on {mesh.size} devices, "
        f"largest error {error:.1e}"
    )
    jax.distributed.shutdown()


def launch() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--coordinator", coordinator, "--rank"]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(PROCESSES)]
    try:
        return int(any(worker.wait() for worker in workers))
    finally:
        # A worker whose partner has failed would wait for minutes.
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--rank", type=int, choices=range(PROCESSES))
    arguments = parser.parse_args()
    if (arguments.coordinator is None) != (arguments.rank is None):
        parser.error("give both --coordinator and --rank, or neither")
    if arguments.rank is None:
        sys.exit(launch())
    work(arguments.coordinator, arguments.rank)
