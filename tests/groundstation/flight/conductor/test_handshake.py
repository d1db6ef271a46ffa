"""The nodes fly the same references to within the bound of the manual, whichever message is lost or late."""

import math

import pytest

from groundstation.flight.conductor.handshake import MAX_DISAGREEMENT, commit_deadline
from groundstation.flight.conductor.reactions import Reaction
from groundstation.planning.plan import make_plan
from hil.benchmarks.figures import example
from hil.benchmarks.lost_messages import ReferenceObserver, fly_with_lost_messages, window_plan
from hil.simulation.flight import Options
from hil.simulation.lockstep import start_simulation
from hil.simulation.memory_bus import CONDUCTOR, LOST
from swarmbus.messages import CommitRequest, Poses, Reference
from tests.support import ROOT, codes

DELTA = 0.1
BOUND = 0.05  # m, as docs/safety.md states it for this δ
AT_FULL_SPEED = 4.6  # the t at which the swarm of `window_plan` flies fastest


def assert_within_the_bound(found):
    assert found.largest <= BOUND and found.least_separation >= 2 * DELTA - BOUND


def test_the_manual_states_the_bound():
    assert MAX_DISAGREEMENT * DELTA == BOUND and "δ/2" in (ROOT / "docs/safety.md").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_references_stay_apart_whichever_message_is_lost_or_late_in_holds_landings_and_new_goals(seed):
    found = fly_with_lost_messages(seed)
    assert_within_the_bound(found)
    assert found.has_landed and (found.has_dropouts or not (found.contacts or found.obstacle_hits))


class Stall:
    """Holds up all of one node's messages, both ways, from the first message that `begins` picks."""

    def __init__(self, node, seconds, begins):
        self.node, self.seconds, self.begins, self.start = node, seconds, begins, math.inf

    def __call__(self, sender, receiver, body, now):
        if self.node in (sender, receiver) and self.start <= now < self.start + self.seconds:
            return self.start + self.seconds - now
        if math.isinf(self.start) and self.begins(receiver, body):
            self.start = now + 1e-9
        return 0.0


def fly_with_a_stall_before_the_confirmation(plan, order, t, seconds):
    simulation = start_simulation(plan, Options())
    observer, node = ReferenceObserver(simulation), simulation.controllers[-1].name
    simulation.run_until(t)
    conductor = simulation.conductor.flight

    def is_the_order(receiver, body):  # and not a plain extension that happens to come first
        is_proposal = isinstance(body, Reference) and body.revision > body.committed
        return receiver == node and is_proposal and conductor.reaction is not Reaction.FOLLOWING_PATH

    simulation.bus.rules.append(Stall(node, seconds, is_the_order))
    simulation.flight.order(order)
    simulation.run_until(t + 3)
    simulation.flight.order("land")
    return simulation.run(), observer.found


@pytest.mark.slow
@pytest.mark.parametrize("order", ["hold", "land"])
def test_a_node_of_hall49_that_stalls_before_it_confirms_flies_what_the_others_fly(order):
    flight, found = fly_with_a_stall_before_the_confirmation(
        make_plan(example("hall49").with_control(radios=2)), order, 8.04, 0.5
    )
    assert (found.largest < 1e-9, found.has_dropouts, flight.result.collisions) == (True, False, 0)
    assert flight.result.details["nodes"] == 2 and flight.result.min_separation > 0.3


def fly_with_the_latest_commit(seconds, *, is_lost):
    """The worst case: the commit of a hold comes at its deadline, and one node hears nothing from then on."""
    simulation = start_simulation(window_plan(False), Options())
    observer, node, cut_at = ReferenceObserver(simulation), simulation.controllers[0].name, []
    simulation.run_until(AT_FULL_SPEED + 0.04)

    def rule(sender, receiver, body, now):
        if isinstance(body, CommitRequest) and simulation.conductor.flight.handshake.proposed.timing.rate == 0:
            cut_at[:] = cut_at or [body.deadline - 0.03]  # which leaves room for the bus's own delay
            return max(cut_at[0] - now, 0.0)
        if receiver == node and cut_at and cut_at[0] <= now < cut_at[0] + seconds:
            return LOST if is_lost else cut_at[0] + seconds - now
        return 0.0

    simulation.bus.rules.append(rule)
    simulation.flight.order("hold")
    simulation.run_until(AT_FULL_SPEED + 4)
    simulation.flight.order("land")
    return simulation.run(), observer.found


@pytest.mark.parametrize("is_lost", [False, True], ids=["late", "lost"])
def test_a_node_that_learns_of_a_commit_at_the_last_moment_is_within_the_bound_and_stays_in_the_formation(is_lost):
    flight, found = fly_with_the_latest_commit(0.58, is_lost=is_lost)
    assert_within_the_bound(found)
    assert found.largest > 0.01 and not found.has_dropouts and flight.result.collisions == 0


def test_the_comparison_catches_a_deadline_that_is_too_late(monkeypatch):
    def later_deadline(*arguments):
        return commit_deadline(*arguments) + 0.3

    monkeypatch.setattr("groundstation.flight.conductor.flight.commit_deadline", later_deadline)
    assert fly_with_the_latest_commit(0.58, is_lost=True)[1].largest > BOUND


def test_a_node_that_learns_of_a_commit_too_late_has_left_the_formation_and_does_not_rejoin_it():
    flight, found = fly_with_the_latest_commit(1.0, is_lost=True)
    assert_within_the_bound(found)
    assert {(None, "reference_missed"), ("cf1", "pose_lost"), ("cf2", "pose_lost")} <= codes(flight.result)
    assert flight.unseen == [0, 1] and not flight.verdict.aloft


@pytest.mark.parametrize(("stall", "lasting_delay"), [(0.2, 0.0), (0.5, 0.0), (0.0, 0.15)])
def test_poses_that_come_late_do_no_more_harm_than_poses_that_are_lost(stall, lasting_delay):
    simulation = start_simulation(window_plan(False), Options())
    simulation.run_until(AT_FULL_SPEED)
    end = simulation.now() + stall
    simulation.bus.rules.append(lambda _, __, body, now: isinstance(body, Poses) * max(end - now, lasting_delay))
    result = simulation.run().result
    assert result.max_deviation < 0.8 * DELTA and result.collisions == 0
    assert {code for _, code in codes(result)} <= {"pose_gap", "deviation_margin", "hold_timeout"}


@pytest.mark.parametrize("delay", [0.02, 0.05])
def test_a_slow_network_gets_a_longer_window_and_the_flight_completes(delay):
    simulation = start_simulation(window_plan(False), Options())
    simulation.bus.rules.append(lambda sender, receiver, *_: delay * (CONDUCTOR in (sender, receiver)))
    simulation.run_until(AT_FULL_SPEED)
    simulation.flight.order("hold")
    simulation.run_until(AT_FULL_SPEED + 1.5)
    assert simulation.flight.state.held_by_operator
    simulation.flight.order("resume")
    assert simulation.run().result.outcome == "completed"
