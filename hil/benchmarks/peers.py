"""Closed-loop vehicle-steps a second of other simulators, as JSON. Run by the peers' own Python, so it imports
nothing of this project. Each flies 49 vehicles after a moving setpoint given at 100 Hz, with physics at 500 Hz.
"""

import json
import sys
import time
from typing import Any

import numpy as np

VEHICLES, PHYSICS_RATE, STEPS_PER_TICK = 49, 500, 5
GRID = np.array([(0.5 * (k % 7), 0.5 * (k // 7), 1.0) for k in range(VEHICLES)])


def crazyflow_rate() -> float:
    import jax
    from crazyflow.control import Control
    from crazyflow.sim import Sim

    sim = Sim(n_worlds=1, n_drones=VEHICLES, control=Control.state, freq=PHYSICS_RATE, state_freq=100, device="cpu")
    command = np.zeros((1, VEHICLES, 16))
    command[..., 12] = 1.0

    def fly(ticks: int) -> float:
        started = time.perf_counter()
        for tick in range(ticks):
            command[0, :, :3] = GRID + np.array([0.002 * tick, 0, 0])
            sim.state_control(command)
            sim.step(STEPS_PER_TICK)
        jax.block_until_ready(sim.data)
        return ticks * STEPS_PER_TICK * VEHICLES / (time.perf_counter() - started)

    fly(20)  # compiles
    return max(fly(1000) for _ in range(3))


def rotorpy_rate() -> float:
    from rotorpy.controllers.quadrotor_control import SE3Control
    from rotorpy.vehicles.crazyflie_params import quad_params
    from rotorpy.vehicles.multirotor import Multirotor

    vehicle, controller, still = Multirotor(quad_params), SE3Control(quad_params), np.zeros(3)
    rest: dict[str, Any] = {
        "v": still,
        "w": still,
        "wind": still,
        "q": np.array([0, 0, 0, 1.0]),
        "rotor_speeds": np.full(4, 1788.5),
    }
    flat = {
        "x_dot": still,
        "x_ddot": still,
        "x_dddot": still,
        "x_ddddot": still,
        "yaw": 0.0,
        "yaw_dot": 0.0,
        "yaw_ddot": 0.0,
    }
    states, ticks, started = [rest | {"x": spot} for spot in GRID], 20, time.perf_counter()
    for tick in range(ticks):
        for index, spot in enumerate(GRID):
            command = controller.update(tick / 100, states[index], flat | {"x": spot + np.array([0.002 * tick, 0, 0])})
            for _ in range(STEPS_PER_TICK):
                states[index] = vehicle.step(states[index], command, 1 / PHYSICS_RATE)
    return ticks * STEPS_PER_TICK * VEHICLES / (time.perf_counter() - started)


if __name__ == "__main__":
    rates = {"crazyflow": crazyflow_rate(), "rotorpy": rotorpy_rate()}
    sys.stdout.write("\n" + json.dumps(rates))
