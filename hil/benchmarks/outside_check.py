"""Our flight code on RotorPy's Crazyflie: someone else's rotor speeds, rotor drag, mixer and integrator."""

import math

import numpy as np
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor

from groundstation.mission.load import build_mission
from groundstation.mission.mission import Mission
from groundstation.planning.plan import make_plan
from hil.simulation.flight import Options, SimulatedFlight
from hil.simulation.lockstep import start_simulation
from hil.world.conditions import Conditions
from hil.world.faults import Fault
from hil.world.vehicle_state import ARRIVAL, FIRST_VALUE, KIND, QUEUE_LENGTH, STEP, Packet
from hil.world.world import World
from onboard.maths.vectors import GRAVITY


class RotorPyWorld(World):
    """Keeps the lab world's mocap and link, and hands thrust and moments to RotorPy in place of our physics."""

    def __init__(self, mission: Mission, seed: int, conditions: Conditions, faults: tuple[Fault, ...]) -> None:
        super().__init__(mission, seed, conditions, faults)
        hover = quad_params["mass"] * GRAVITY
        self._model = Multirotor(quad_params, control_abstraction="cmd_ctbm", aero=True)
        self._commands = [np.array([hover, 0.0, 0.0, 0.0]) for _ in self.vehicle_states]
        at_rest = {"v": np.zeros(3), "w": np.zeros(3), "wind": np.zeros(3)}
        rotors = np.full(4, math.sqrt(hover / 4 / quad_params["k_eta"]))
        self._states = [
            at_rest | {"x": c.position.copy(), "q": c.attitude.copy(), "rotor_speeds": rotors}
            for c in self.vehicle_states
        ]

    def advance(self, steps: int) -> None:
        if not steps:
            return
        for index, vehicle_state in enumerate(self.vehicle_states):
            while (
                vehicle_state.delivered < vehicle_state.posted
                and (slot := vehicle_state.queue[vehicle_state.delivered % QUEUE_LENGTH])[ARRIVAL] <= self.now + 1e-9
            ):
                vehicle_state.delivered += 1
                self._commands[index] = slot[FIRST_VALUE:][:4].copy() if slot[KIND] == Packet.TORQUE else np.zeros(4)
            control = {"cmd_thrust": self._commands[index][0], "cmd_moment": self._commands[index][1:]}
            state = self._states[index] = self._model.step(self._states[index], control, steps * STEP)
            vehicle_state.position, vehicle_state.attitude, vehicle_state.on_floor = (
                state["x"],
                state["q"],
                state["x"][2] <= 0,
            )
            vehicle_state.volts = 3.7
        self.steps += steps


def fly_on_rotorpy(seed: int = 0) -> SimulatedFlight:
    """Three leaders and an interior follower move, climb, turn and stretch."""
    spots = {"a": [0, 0, 1], "b": [1.5, 0, 1], "c": [0.6, 1.4, 1], "inner": [0.7, 0.5, 1]}
    data = {
        "version": 1,
        "airborne": True,
        "vehicles": [{"name": name, "position": spot} for name, spot in spots.items()],
        "room": {"min": [-2, -2, 0], "max": [6, 4, 3]},
        "goals": [{"center": [3.2, 1, 1.5], "rotation_deg": [0, 0, 60], "scale": [1.2, 0.8, 1]}],
        "airframe": "rotorpy",
        "control": {"output": "wrench"},
    }
    return start_simulation(make_plan(build_mission(data, "RotorPy's Crazyflie")), Options(seed), RotorPyWorld).run()
