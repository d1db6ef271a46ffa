"""Compile kernels ahead of their first use. As a process, it prints the share that is done, a line at a time."""

import gc
import os
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from groundstation.mission.mission import Mission
from onboard.host.process import run_child
from onboard.maths import reference
from onboard.maths.compiled import Kernel, is_cached
from onboard.records import COMMAND, new_vehicles
from swarmbus.layouts import READING

Part = Literal["planner", "gliding", "flight", "world", "tracker"]
_GLIDING = tuple(f"groundstation.planning.search.{name}" for name in ("projection_steer", "guide", "projection"))
_PACKAGES: dict[str, Part] = {"groundstation.planning": "planner", "groundstation.mocap": "tracker"}
_PACKAGES |= {"onboard": "flight", "hil": "world"}


def _part_of(module: str) -> Part | None:
    if module in _GLIDING:
        return "gliding"
    return next((part for package, part in _PACKAGES.items() if module.startswith(package)), None)


def _kernels(part: Part) -> list[Callable[..., Any]]:
    """Enough of them to tell. Each part is imported only when asked for, since `plan` needs only the planner."""
    if part == "planner":
        from groundstation.planning.geometry import proximity
        from groundstation.planning.proof import bounds

        return [bounds.clearance_bounds, proximity.lower_to_clearances]
    if part == "gliding":
        from groundstation.planning.search.projection_steer import take_steps

        return [take_steps]
    if part == "flight":
        from onboard import readouts, vehicle

        return [vehicle.tick_all, readouts.health_all]
    if part == "tracker":
        from groundstation.mocap.tracking.frame import track_frame

        return [track_frame]
    from hil.simulation import wiring
    from hil.world import physics

    return [physics.advance, wiring.score]


def is_compiled(part: Part) -> bool:
    return all(map(is_cached, _kernels(part)))


def _mission() -> Mission:
    from groundstation.mission.load import build_mission

    data = {
        "version": 1,
        "grid": {"rows": 2, "columns": 2, "spacing": 0.6},
        "room": {"min": [-1, -3, 0], "max": [5, 3, 2.5]},
        "obstacles": [{"box": {"min": [1.8, -1, 0], "max": [2.2, 1, 2.5]}}],
        "goals": [{"center": [4, 0, 1]}],
        "mocap": {"tracking": "single"},
    }
    return build_mission(data, "warming")


def _planner() -> None:
    from groundstation.flight.conductor.core import compile_conductor
    from groundstation.planning.plan import make_plan

    compile_conductor(make_plan(_mission()))


def _gliding() -> None:
    from groundstation.planning.geometry.goals import mission_poses
    from groundstation.planning.geometry.space import Space
    from groundstation.planning.search.sampling_route import compile_gliding

    mission = _mission()
    compile_gliding(Space.of(mission), *mission_poses(mission))


def _tracker() -> None:
    from groundstation.mocap.tracking.tracker import compile_tracker

    compile_tracker()


def _flight() -> None:
    from groundstation.planning.topology import build_topology
    from groundstation.settings import control_settings, vehicle_setups
    from onboard.core import compile_flight_code

    mission = _mission()
    control = control_settings(mission)
    compile_flight_code(control, vehicle_setups(mission, build_topology(mission), control))


def _world() -> None:
    from hil.simulation import wiring
    from hil.world import link
    from hil.world.collision_checker import CollisionChecker
    from hil.world.world import World

    mission = _mission()
    world, count = World(mission, 0), len(mission.vehicles)
    vehicles, chances = new_vehicles(count, airborne=False), np.ones((count, 3))
    world.set_parameters(0, {"stabilizer.estimator": 2})
    world.advance(1)
    world.cloud(poses := np.zeros((count, 7)))
    wiring.count_wrong(poses, poses)
    world.capture()
    world.packet_delay(0)
    CollisionChecker(mission, world).watch()
    link.report(world.vehicle_states, world.addressed, world.links, 0.0, chances, np.zeros(count, READING))
    commands = np.zeros(count, COMMAND)
    wiring.deliver(commands, vehicles, world.vehicle_states, world.addressed, world.links, 0.0, chances, True, True)
    wiring.deliver_turns(commands, vehicles, world.vehicle_states, world.addressed, world.links, np.zeros((0, 4)), True)
    scores, truth = np.zeros(count, wiring.SCORE), np.zeros((count, 6))
    wiring.score(
        world.vehicle_states, vehicles, *reference.standstill(), 0.0, 0.0, reference.new_frame(), scores, truth
    )


def _warm(parts: list[Part]) -> None:
    from numba.core import event

    from hil import lockstep  # noqa: F401 - so that every kernel is there to be counted

    gc.disable()  # it would take a sixth of the time, and this process is soon over
    waiting = {each.__wrapped__ for each in Kernel.all if _part_of(each.__module__) in parts}
    total = len(waiting)

    class Reporter(event.Listener):
        def on_start(self, _: Any) -> None:
            pass

        def on_end(self, ended: Any) -> None:
            waiting.discard(ended.data["dispatcher"].py_func)
            os.write(1, b"%.3f\n" % (1 - len(waiting) / total))

    event.register("numba:compile", Reporter())
    for part in parts:
        {"planner": _planner, "gliding": _gliding, "flight": _flight, "world": _world, "tracker": _tracker}[part]()


if __name__ == "__main__":
    run_child(list[Part], _warm)
