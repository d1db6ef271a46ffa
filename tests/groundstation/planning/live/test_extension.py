"""A path that is extended thousands of times keeps a bounded size, and its emergency landing stays safe."""

import functools

import numpy as np
import pytest

from groundstation.flight.session.replanner import Replanner, parse_goal
from groundstation.planning.live import extension
from groundstation.planning.plan import make_open_plan
from hil.benchmarks import sampling
from swarmbus.errors import NoSafePlan
from tests.groundstation.flight.conductor.rig import Rig
from tests.support import box, mission

TABLE = box([3, -2, 0], [7, 2.5, 0.4])


@functools.cache
def plan():
    return make_open_plan(mission(goals=[], altitude=1, obstacles=[TABLE]))


class GoalRig(Rig):
    """The real replanner gives goals to the conductor. Implements `ConductorClient`."""

    def __init__(self):
        super().__init__(plan())
        self._replanner = Replanner(plan())
        self.wait_for_arrival()

    def goal_status(self):
        return self.conductor.state(self.now).goal_status

    def offer(self, update):
        self.conductor.offer(update)
        while self.conductor.path_updates.pending:
            if self.conductor.path_updates.needs_certifying:
                self.conductor.certify_update(self.now)
            self.step()
        return self.goal_status()

    def take_goal(self, x, **keys):
        self._replanner.take_goal(parse_goal({"center": [x, 0.4375, 1], **keys}), self)
        return self

    def wait_for_arrival(self):
        while not self.step().goal_status().arrived:
            pass
        return self

    @property
    def active_path(self):
        return self.conductor.handshake.committed.path.geometry

    def sizes(self):
        """The numbers of pieces, turns, corners and landing sites, and the bytes of the newest reference."""
        path, message = self.active_path, self.published
        return (
            len(path.curve.pieces),
            len(path.turns),
            len(path.stops),
            len(path.sites),
            len(message.pieces + message.timing),
        )

    def land(self):
        """Returns where the vehicles come to rest. This checks that the whole flight was safe and smooth."""
        positions = self.order("land").go(0.2).whole_flight()
        assert sampling.is_safe(plan().mission, positions, floor=False, surfaces=positions[-1, :, 2] + 1e-6)
        assert np.linalg.norm(np.diff(positions, 3, axis=0), axis=2).max() / 0.02**3 < 15  # the jerk
        return positions[-1]


def from_rest(rig, number):
    rig.take_goal(0.7 + number % 2 * 0.05).wait_for_arrival()


def replaced_in_motion(rig, number):
    rig.take_goal(1.5 if number % 8 < 4 else -1.5).go(0.3)


def with_headings(rig, number):
    rig.take_goal(1.5 if number % 8 < 4 else -1.5, heading_deg=20 * (number % 3)).go(0.3)


def in_one_hold(rig, number):
    if number == 0:
        rig.take_goal(-1.5).go(1).order("pause").go(2)
    rig.take_goal(number % 2 * 1.5, heading_deg=20 * (number % 3))


def in_many_holds(rig, number):
    rig.order("pause").go(0.3).take_goal(1.5 if number % 4 < 2 else -1.5).order("proceed").go(0.8)


@pytest.mark.slow
@pytest.mark.parametrize("give_goal", [from_rest, replaced_in_motion, with_headings, in_one_hold, in_many_holds])
def test_nothing_grows_with_the_number_of_goals_and_the_landing_is_still_safe(give_goal):
    rig, sizes = GoalRig(), []
    for number in range(120):
        give_goal(rig, number)
        sizes.append(rig.sizes())
    earlier, later = np.max(sizes[40:80], axis=0), np.max(sizes[80:], axis=0)
    assert (later <= 1.1 * earlier + 1).all() and later[0] < 350
    assert np.abs(rig.land()[:, 2]).max() < 1e-9


def test_dropping_the_past_changes_no_position_and_keeps_the_sites_behind_the_swarm():
    rig = GoalRig().take_goal(-1.5).wait_for_arrival().take_goal(1.5).wait_for_arrival()
    whole = rig.conductor.handshake.committed.path.extensible
    end = whole.path.curve.duration
    assert whole.without_past(extension.KEPT_PAST) is whole
    short = whole.without_past(end - 2 + extension.KEPT_PAST)
    s = np.linspace(end - 2, end + 1, 100)
    np.testing.assert_array_equal(short.path.curve.at(s), whole.path.curve.at(s))
    assert len(short.path.curve.pieces) == len(short.landable) < 25 and not short.has_start
    assert end - 2.2 < short.path.sites.min() <= end - 2 and short.path.sites.max() == np.inf


def above_the_table(goals):
    """It hovers for 25 s at each goal, which is longer than the past that is always kept."""
    rig = GoalRig()
    for number in range(goals):
        rig.take_goal(5 + number % 2 * 0.5).wait_for_arrival().go(25)
    return rig


def test_after_a_long_time_above_a_table_the_route_back_to_free_floor_is_still_there():
    rig = above_the_table(3).take_goal(7).wait_for_arrival().go(25).take_goal(3.2).go(1.5)  # both astride an edge
    assert rig.active_path.curve.breaks[1] > rig.active_path.transit_start  # the take-off has been dropped
    landed = rig.land()
    assert np.abs(landed[:, 2]).max() < 1e-9 and landed[:, 0].max() < 3 - 0.17


def test_once_free_floor_is_too_far_back_only_a_goal_with_a_landing_site_is_taken(monkeypatch):
    monkeypatch.setattr(extension, "MAX_PAST_PIECES", 10)
    rig = above_the_table(3)
    with pytest.raises(NoSafePlan, match="nearest place to land would be too far"):
        rig.take_goal(7)
    landed = rig.take_goal(4.5).go(0.5).land()
    np.testing.assert_allclose(landed.mean(axis=0), [4.5, 0.4375, 0.4], atol=1e-9)
