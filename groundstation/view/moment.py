"""A frame unpacked, and how each vehicle stands in it."""

from enum import IntEnum

import numpy as np

from groundstation.view.records import Frame, Stage, unpack_points

NEAR = 0.6  # of δ, about where the watchdog slows the swarm


class Standing(IntEnum):
    """Later ones need the operator's eye more."""

    FOLLOWER = 0
    LEADER = 1
    NEAR = 2
    UNSEEN = 3
    BEYOND = 4


COLOURS = np.array([(37, 99, 235), (124, 58, 237), (245, 158, 11), (100, 116, 139), (220, 38, 38)], np.uint8)


class Moment:
    def __init__(self, stage: Stage, frame: Frame) -> None:
        self.frame = frame
        self.positions, self.references = unpack_points(frame.positions), unpack_points(frame.references)
        self.ahead = unpack_points(frame.ahead).reshape(-1, frame.paths, 3)
        self.seen = ~np.isnan(self.positions[:, 0])
        self.deviations = np.linalg.norm(self.positions - self.references, axis=1)  # NaN if either is
        self.standings = np.full(len(stage.names), Standing.FOLLOWER)
        self.standings[stage.leaders] = Standing.LEADER
        self.standings[self.deviations >= NEAR * stage.delta] = Standing.NEAR
        self.standings[self.deviations > stage.delta] = Standing.BEYOND
        self.standings[~self.seen] = Standing.UNSEEN
        worst_first = np.lexsort((-np.nan_to_num(self.deviations), -self.standings))
        self.troubled: list[int] = worst_first[self.standings[worst_first] >= Standing.NEAR].tolist()
