"""What warm starts save in a closed control loop.

    python benchmarks/control.py

A pendulum with a limited torque and speed follows a moving target, under random
disturbances. At each of 100 ticks a plan is optimised, starting from the plan before,
and its first torque is applied. A warm start also gets the state of that solve.
"""

import argparse
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from slsqp_jax import SLSQP, Bounds, is_successful

TICKS, DT = 100, 0.1
MAX_TORQUE, MAX_SPEED = 4.0, 1.0


class Run(NamedTuple):
    """For each tick: the torque applied, the solver's steps, and its success."""

    torques: Float[Array, " ticks"]
    steps: Int[Array, " ticks"]
    solved: Bool[Array, " ticks"]


def advance(state: Float[Array, "2"], torque: Float[Array, ""]) -> Float[Array, "2"]:
    angle, speed = state
    speed = speed + DT * (torque - 4 * jnp.sin(angle) - 0.1 * speed)
    return jnp.stack([angle + DT * speed, speed])


def rollout(plan: Float[Array, " h"], start: Float[Array, "2"]) -> Float[Array, "h 2"]:
    def step(state: Float[Array, "2"], torque: Float[Array, ""]) -> tuple[Array, Array]:
        state = advance(state, torque)
        return state, state

    return jax.lax.scan(step, start, plan)[1]


def cost(plan: Float[Array, " h"], args: tuple) -> Float[Array, ""]:
    start, now = args
    angles, speeds = rollout(plan, start).T
    target = 1.2 * jnp.sin(now + DT * jnp.arange(1.0, plan.size + 1))
    return jnp.sum(10 * (angles - target) ** 2 + 0.1 * speeds**2 + 0.05 * plan**2)


def speed_margins(plan: Float[Array, " h"], args: tuple) -> Float[Array, "2 h"]:
    speeds = rollout(plan, args[0])[:, 1]
    return jnp.stack([MAX_SPEED - speeds, MAX_SPEED + speeds])


def disturbances(seed: int) -> Float[np.ndarray, "ticks 2"]:
    return np.random.default_rng(seed).normal(0, 0.02, (TICKS, 2))


def closed_loop(
    kicks: Float[Array, "ticks 2"], warm: Bool[Array, ""], horizon: int = 20
) -> Run:
    solver = SLSQP(
        ineq_constraint_fn=speed_margins, bounds=Bounds(-MAX_TORQUE, MAX_TORQUE)
    )
    plan, state = jnp.zeros(horizon), jnp.zeros(2)
    blank = solver.blank_state(cost, plan, (state, 0.0))

    def tick(carry: tuple, inputs: tuple) -> tuple[tuple, Run]:
        (state, plan, earlier), (now, kick) = carry, inputs
        earlier = jax.tree.map(lambda a, b: jnp.where(warm, a, b), earlier, blank)
        sol = optx.minimise(
            cost, solver, plan, (state, now), {"warm_start": earlier}, throw=False
        )
        torque = sol.value[0]
        run = Run(torque, sol.stats["num_steps"], is_successful(sol.result))
        return (advance(state, torque) + kick, sol.value, sol.state), run

    times = DT * jnp.arange(float(len(kicks)))
    return jax.lax.scan(tick, (state, plan, blank), (times, kicks))[1]


def measure(horizon: int, seeds: int) -> None:
    loop = jax.jit(lambda kicks, warm: closed_loop(kicks, warm, horizon))
    jax.block_until_ready(loop(disturbances(0), False))
    for seed in range(seeds):
        runs = []
        for name, warm in (("cold", False), ("warm", True)):
            start = time.perf_counter()
            runs.append(run := jax.device_get(loop(disturbances(seed), warm)))
            print(
                f"horizon {horizon} seed {seed} {name}: {run.steps.sum()} steps, "
                f"{run.solved.sum()} of {TICKS} solved, "
                f"{1e3 * (time.perf_counter() - start):.0f} ms"
            )
        cold, warm = runs
        print(
            f"  warm / cold steps {warm.steps.sum() / cold.steps.sum():.2f}, torques "
            f"differ by at most {np.abs(warm.torques - cold.torques).max():.0e}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizon", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    measure(arguments.horizon, arguments.seeds)
