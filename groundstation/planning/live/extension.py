"""The path of a flight that waits for goals. Whoever planned a new leg, it is proved here before it is flown."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, pose_of
from groundstation.planning.geometry.space import Space
from groundstation.planning.proof.at_rest import check_apart_below
from groundstation.planning.proof.certificate import certify, landable
from groundstation.planning.proof.smoothness import first_jump
from groundstation.planning.proof.surfaces import check_landing, landing_surfaces
from groundstation.planning.timing.flightpath import FlightPath, landing_sites
from groundstation.planning.timing.pace import MAX_PIECES
from groundstation.planning.timing.schedule import Scheduler
from groundstation.planning.timing.turns import turn_to
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import CHANNELS, DEGREE

LONGEST_WAY_DOWN = 60.0  # s of path; a pack that has run low lasts little longer
_SAME = 1e-6  # s


@dataclass(frozen=True)
class OpenPath:
    path: FlightPath
    landable: Array  # for each piece

    @classmethod
    def of(cls, mission: Mission, path: FlightPath) -> "OpenPath":
        """From a path that ends in the initial formation."""
        path = replace(path, is_open=True, speed=path.speed_limit)
        return cls._ending(mission, path, landable(mission, path.curve.bezier(), path.formation_weights[:, :-1].copy()))

    @classmethod
    def _ending(cls, mission: Mission, path: FlightPath, free: Array) -> "OpenPath":
        pose, landing_z, lands = pose_of(path.curve.at(path.curve.duration)), path.floor_landing_z, False
        with contextlib.suppress(NoSafePlan):  # else the way down is back along the path
            check_apart_below(mission, Space.of(mission), pose, "")
            check_landing(mission, pose, "")
            landing_z, lands = landing_z + (landing_surfaces(mission, pose) - mission.floor), True
        return cls(
            replace(path, sites=landing_sites(path.curve, free, below_end=lands), goal_landing_z=landing_z), free
        )

    def extended(self, mission: Mission, s: float, leg: Curve, heading: float | None, *, halted: bool) -> "OpenPath":
        """With `leg` in place of all beyond s. If `halted`, the timing rests at s, and `leg` may start from rest."""
        old, formation_weights = self.path.curve, np.pad(mission.coefficients, ((0, 0), (0, 3)))
        if s < self.path.transit_start - _SAME or leg.pieces[..., -1].any():
            raise NoSafePlan("it would change the take-off")
        kept = Curve(np.append(old.breaks[old.breaks < s - _SAME], s), old.pieces[old.breaks[:-1] < s - _SAME])
        if s > old.duration + _SAME:
            waiting = np.zeros((1, DEGREE + 1, CHANNELS))
            waiting[0, 0] = old.at(old.duration)
            kept = Curve(np.append(old.breaks, s), np.concatenate([old.pieces, waiting]))
        before = [kept.at(s, order) * (order == 0 or not halted) for order in range(DEGREE)]
        if jump := first_jump(leg, before, leg.at(leg.duration), mission.coefficients):
            raise NoSafePlan(jump)
        if not (certificate := certify(mission, leg, formation_weights)).safe:
            raise NoSafePlan(certificate.explain())
        if len(kept.pieces) + len(leg.pieces) > MAX_PIECES:
            raise NoSafePlan(f"the flight's path would pass the limit of {MAX_PIECES:,} pieces. Land, and fly again")

        free = self.landable[: len(kept.pieces)]
        if len(free) < len(kept.pieces):
            free = np.append(free, landable(mission, kept.piece(len(free)).bezier(), formation_weights))
        turns = self.path.turns
        if heading is not None:
            turns = turn_to(turns, [vehicle.heading for vehicle in mission.vehicles], heading, s, s + leg.duration)
        halts = (*(halt for halt in self.path.halts if halt <= s), *[s] * halted)
        path = replace(self.path, curve=kept.then(leg), turns=turns, halts=halts)
        new = self._ending(mission, path, np.append(free, certificate.landable))
        scheduler = Scheduler(new.path)
        if (longest := max(map(scheduler.way_down, np.linspace(s, path.curve.duration, 20)))) > LONGEST_WAY_DOWN:
            raise NoSafePlan(
                f"the nearest place to land would be {math.ceil(longest)} s away, past the limit of "
                f"{LONGEST_WAY_DOWN:g} s. First give a goal above free floor"
            )
        return new
