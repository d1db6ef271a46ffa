"""Unpacks a frame, and gives each vehicle a condition according to its deviation from its reference."""

from enum import IntEnum

import numpy as np

from groundstation.view.records import FrameData, StaticScene, unpack_points

NEAR = 0.6  # of δ. This is about where the watchdog slows the swarm


class Condition(IntEnum):
    """A higher value needs more of the operator's attention."""

    FOLLOWER = 0
    LEADER = 1
    NEAR = 2
    UNSEEN = 3
    BEYOND = 4


# One row for each condition: blue, violet, amber, grey and red.
COLOURS = np.array([(37, 99, 235), (124, 58, 237), (245, 158, 11), (100, 116, 139), (220, 38, 38)], np.uint8)


class AssessedFrame:
    """A frame with its arrays unpacked. `in_trouble` lists the vehicles that need attention, the worst first."""

    def __init__(self, static: StaticScene, frame: FrameData) -> None:
        self.frame = frame
        self.positions, self.references = unpack_points(frame.positions), unpack_points(frame.references)
        self.ahead = unpack_points(frame.ahead).reshape(-1, frame.paths, 3)
        self.seen = ~np.isnan(self.positions[:, 0])
        self.deviations = np.linalg.norm(self.positions - self.references, axis=1)  # NaN if either is
        self.conditions = np.full(len(static.names), Condition.FOLLOWER)
        self.conditions[static.leaders] = Condition.LEADER
        self.conditions[self.deviations >= NEAR * static.delta] = Condition.NEAR
        self.conditions[self.deviations > static.delta] = Condition.BEYOND
        self.conditions[~self.seen] = Condition.UNSEEN
        worst_first = np.lexsort((-np.nan_to_num(self.deviations), -self.conditions))
        self.in_trouble: list[int] = worst_first[self.conditions[worst_first] >= Condition.NEAR].tolist()
