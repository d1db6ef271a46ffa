"""Compile the kernels before their first use, so that no command stalls without a word.

The kernels are divided into parts, and a command asks only for the parts that it needs. A part is compiled by running
it once on a small mission. This module runs as a process of its own, and prints the share that is done, line by line.
"""

import gc
import os
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from groundstation.mission.mission import Mission
from onboard.host.process import run_child
from onboard.maths import reference
from onboard.maths.compiled import Kernel, is_cached
from onboard.maths.typed_records import new_records
from onboard.records import VehicleCommand, new_vehicles
from swarmbus.layouts import READING

Part = Literal["planner", "sampling", "flight", "world", "tracker"]
_SAMPLING_MODULES = tuple(
    f"groundstation.planning.search.{name}" for name in ("projection_steer", "navigation_function", "projection")
)
_PACKAGES: dict[str, Part] = {
    "groundstation.planning": "planner",
    "groundstation.mocap": "tracker",
    "onboard": "flight",
    "hil": "world",
}


def _part_of(module: str) -> Part | None:
    if module in _SAMPLING_MODULES:
        return "sampling"
    return next((part for package, part in _PACKAGES.items() if module.startswith(package)), None)


def _kernels(part: Part) -> list[Callable[..., Any]]:
    """Return enough of a part's kernels to tell whether it is compiled. This imports only that part."""
    if part == "planner":
        from groundstation.planning.geometry import proximity
        from groundstation.planning.proof import bounds

        return [bounds.clearance_bounds, proximity.lower_to_clearances]
    if part == "sampling":
        from groundstation.planning.search.projection_steer import take_steps

        return [take_steps]
    if part == "flight":
        from onboard import readouts, vehicle

        return [vehicle.tick_all, readouts.health_all]
    if part == "tracker":
        from groundstation.mocap.tracking.frame import track_frame

        return [track_frame]
    from hil.simulation import scoring
    from hil.world import physics

    return [physics.advance, scoring.score]


def is_compiled(part: Part) -> bool:
    """Whether the part is in Numba's cache. This compiles nothing."""
    return all(map(is_cached, _kernels(part)))


def _small_mission() -> Mission:
    """Its wall makes the planner search for a route, and its markers make the world produce a cloud."""
    from groundstation.mission.load import build_mission

    data = {
        "version": 1,
        "grid": {"rows": 2, "columns": 2, "spacing": 0.6},
        "room": {"min": [-1, -3, 0], "max": [5, 3, 2.5]},
        "obstacles": [{"box": {"min": [1.8, -1, 0], "max": [2.2, 1, 2.5]}}],
        "goals": [{"center": [4, 0, 1]}],
        "mocap": {"tracking": "single"},
    }
    return build_mission(data, "a small mission for compiling")


def _compile_planner() -> None:
    from groundstation.flight.conductor.flight import compile_conductor
    from groundstation.planning.plan import make_plan

    compile_conductor(make_plan(_small_mission()))


def _compile_sampling() -> None:
    from groundstation.planning.geometry.goals import mission_transforms
    from groundstation.planning.geometry.space import ConfigurationSpace
    from groundstation.planning.search.sampling_route import compile_sampling_search

    mission = _small_mission()
    compile_sampling_search(ConfigurationSpace.of(mission), *mission_transforms(mission))


def _compile_tracker() -> None:
    from groundstation.mocap.tracking.tracker import compile_tracker

    compile_tracker()


def _compile_flight() -> None:
    from groundstation.planning.topology import build_topology
    from groundstation.settings import control_settings, vehicle_setups
    from onboard.core import compile_flight_code
    from onboard.links.wrench_encoder import WrenchEncoder

    mission = _small_mission()
    control = control_settings(mission)
    compile_flight_code(control, vehicle_setups(mission, build_topology(mission), control))
    WrenchEncoder(mission.names)


def _compile_world() -> None:
    from hil.simulation import packet_delivery, scoring
    from hil.world import link
    from hil.world.collision_checker import CollisionChecker
    from hil.world.vehicle_state import Packet
    from hil.world.world import World

    mission = _small_mission()
    world, count = World(mission, 0), len(mission.vehicles)
    states, chances, poses = world.vehicle_states, np.ones((count, 3)), np.zeros((count, 7))
    world.set_parameters(0, {"stabilizer.estimator": 2})
    world.advance(1)
    world.cloud(poses)
    world.capture()
    world.post(0, 0.0, Packet.ZERO, ())
    CollisionChecker(mission, world).check()
    link.report(states, world.addressed, world.links, 0.0, chances, np.zeros(count, READING))
    sending = new_records(VehicleCommand, count), np.ones(count), states, world.addressed, world.links
    packet_delivery.deliver_commands(*sending, 0.0, chances, True, True)
    packet_delivery.deliver_radio_packets(*sending, np.zeros((0, 4)), True)
    scores, truth = new_records(scoring.Score, count), np.zeros((count, 6))
    vehicles = new_vehicles(count, airborne=False)
    scoring.score(states, vehicles, *reference.standstill(), 0.0, 0.0, reference.new_sample(), scores, truth)
    scoring.count_wrong_identities(poses, poses)


_COMPILERS: dict[Part, Callable[[], None]] = {
    "planner": _compile_planner,
    "sampling": _compile_sampling,
    "flight": _compile_flight,
    "world": _compile_world,
    "tracker": _compile_tracker,
}


def _compile(parts: list[Part]) -> None:
    from numba.core import event

    from hil.simulation import lockstep  # noqa: F401 - so that every kernel is there to be counted

    gc.disable()  # The collector would take a sixth of the time, and this process ends soon.
    waiting = {each.__wrapped__ for each in Kernel.all if _part_of(each.__module__) in parts}
    total = len(waiting)

    class ProgressPrinter(event.Listener):
        def on_start(self, _: Any) -> None:
            pass

        def on_end(self, ended: Any) -> None:
            waiting.discard(ended.data["dispatcher"].py_func)
            os.write(1, b"%.3f\n" % (1 - len(waiting) / total))

    event.register("numba:compile", ProgressPrinter())
    for part in parts:
        _COMPILERS[part]()


if __name__ == "__main__":
    run_child(list[Part], _compile)
