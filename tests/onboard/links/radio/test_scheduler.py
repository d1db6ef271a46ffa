"""The scheduler, on a stepped clock and a dongle that takes a millisecond for each packet."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

from onboard.links.radio.scheduler import RadioScheduler
from onboard.links.radio.slot_table import PacketKind, Slot, SlotTiming
from onboard.links.radio.vehicle_queue import VehicleQueue
from onboard.records import COMMAND, Drive
from tests.onboard.links.helpers import each, slot_table


class SteppedDongle:
    """Each command carries its own time in place of a thrust, so that its age can be found when it is sent."""

    def __init__(self, count=3, cost=0.001, alive=False, **options):
        self.now, self.cost, self.silent, self.sent = 100.0, cost, set(), []
        self.queues = [VehicleQueue(over_radio=False) for _ in range(count)]
        self.scheduler = RadioScheduler(slot_table(range(count), **options), self.queues)
        for queue in self.queues:
            queue.streaming, queue.keeping_alive, queue.packet_sent = True, alive, self.now

    def offer(self, age=0.0, cut=(), unseen=()):
        commands = np.zeros(len(self.queues), COMMAND)
        commands["drive"], commands["tracked"], commands["thrust"] = Drive.RATES, 1, self.now
        commands["drive"][list(cut)], commands["tracked"][list(unseen)] = Drive.STOP, 0
        self.scheduler.offer(commands, self.now - age)

    def run(self, seconds):
        """Return the slots that were sent, apart from polls. `sent` has all, with their times and commands' ages."""
        end, first = self.now + seconds - 1e-9, len(self.sent)
        while self.now < end:
            if (slot := self.scheduler.next_slot(self.now)) is None:
                self.now += 0.0005
                continue
            self.now += self.cost
            self.sent.append((slot, self.now, self.now - self.scheduler.commands["thrust"][slot.indices[0]]))
            self.scheduler.done(slot, self.now, None if slot.indices[0] in self.silent else b"")
        return [slot for slot, _, _ in self.sent[first:] if slot.kind != PacketKind.POLL]

    def fly(self, rate, seconds, **offered):
        start = self.now
        for tick in range(1, round(rate * seconds) + 1):
            self.offer(**offered)
            self.run(start + tick / rate - self.now)

    def times_and_ages(self, kind, index):
        return np.array([(at, age) for slot, at, age in self.sent if slot.kind == kind and index in slot.indices])


def test_each_setpoint_goes_once_and_in_the_same_order():
    dongle = SteppedDongle()
    assert dongle.run(0.01) == []
    for _ in range(2):
        dongle.offer()
        assert dongle.run(0.02) == each(PacketKind.SETPOINT, 0, 1, 2)
    assert [queue.setpoints_dropped for queue in dongle.queues] == [0, 0, 0]


@pytest.mark.parametrize("options", [{}, {"output": "full_state"}, {"broadcast_scope": "none", "output": "full_state"}])
def test_each_vehicle_waits_as_long_as_its_controller_is_told(options):
    dongle = SteppedDongle(17, alive=True, **options)
    dongle.fly(20, 6)
    told = [wait.setpoint for wait in dongle.scheduler.slot_table.waits(SlotTiming.of(True), 20)]
    assert [dongle.times_and_ages(PacketKind.SETPOINT, index)[:, 1].mean() for index in range(17)] == pytest.approx(
        told, abs=0.001
    )


def test_a_dongle_slower_than_assumed_sends_fewer_setpoints_but_no_older_ones_and_starves_nobody():
    dongle = SteppedDongle(6, cost=1 / 200)
    dongle.queues[2].add_request(b"\x2d\x00\x00")
    dongle.fly(50, 10)
    for index in range(6):
        assert (
            dongle.times_and_ages(PacketKind.SETPOINT, index)[:, 1].max() < 0.027
            and len(dongle.times_and_ages(PacketKind.SETPOINT, index)) > 320
        )
    assert dongle.scheduler.skipped == pytest.approx(1 / 3, abs=0.03) and dongle.queues[0].setpoints_dropped > 150
    assert not dongle.queues[2].requests


def test_a_silent_vehicle_takes_no_time_from_the_rest_and_is_served_again_when_it_answers():
    dongle, sound = SteppedDongle(17), SteppedDongle(17)
    dongle.silent = {0, 5}
    dongle.queues[0].add_request(b"\x2d\x00\x00")
    dongle.fly(46, 3)
    sound.fly(46, 3)
    assert dongle.times_and_ages(PacketKind.SETPOINT, 16)[10:, 1] == pytest.approx(
        sound.times_and_ages(PacketKind.SETPOINT, 16)[10:, 1], abs=6e-4
    )
    assert sum(slot.indices == (5,) for slot, _, _ in dongle.sent) <= 46 * 3 + 2
    assert (
        dongle.queues[5].quality("radio 0", dongle.now).weak
        and not dongle.queues[6].quality("radio 0", dongle.now).weak
    )
    dongle.silent = set()
    dongle.fly(46, 2)
    assert not dongle.queues[0].requests and not dongle.queues[5].quality("radio 0", dongle.now).weak


def test_a_lost_setpoint_is_repeated_after_the_round_and_only_twice():
    dongle = SteppedDongle()
    dongle.silent = {0}
    dongle.offer()
    assert dongle.run(0.02) == each(PacketKind.SETPOINT, 0, 1, 2, 0, 0)


def test_a_lost_setpoint_is_not_repeated_once_it_is_stale_or_its_vehicle_is_cut():
    stale, cut = SteppedDongle(), SteppedDongle()
    stale.silent = cut.silent = {0}
    stale.offer(age=0.0975)
    assert stale.run(0.02) == each(PacketKind.SETPOINT, 0, 1, 2)
    cut.offer()
    cut.run(0.003)
    cut.queues[0].stopped = cut.queues[0].stop_confirmed = True
    assert cut.run(0.02) == []


def test_a_new_round_does_not_wait_for_the_repeat_of_a_lost_setpoint():
    dongle = SteppedDongle()
    dongle.silent = {2}
    dongle.offer()
    dongle.run(0.003)
    dongle.offer()
    assert dongle.run(0.003) == each(PacketKind.SETPOINT, 0, 1, 2)


@pytest.mark.parametrize(("field", "value"), [("streaming", False), ("safelink", True), ("safelink", None)])
def test_no_setpoint_goes_to_a_vehicle_that_is_not_set_up_or_might_take_it_for_a_repeat(field, value):
    dongle = SteppedDongle()
    setattr(dongle.queues[1], field, value)
    dongle.offer()
    assert dongle.run(0.002) == each(PacketKind.SETPOINT, 0, 2)


def test_a_command_that_comes_within_a_round_is_not_sent_twice():
    dongle = SteppedDongle()
    dongle.offer()
    dongle.run(0.001)
    dongle.offer()
    assert dongle.run(0.02) == each(PacketKind.SETPOINT, 1, 2, 0)


def test_a_silent_vehicle_that_gets_no_setpoints_is_tried_every_30_ms_and_a_closed_one_never():
    dongle = SteppedDongle()
    dongle.silent, dongle.queues[1].open = {0}, False
    for queue in dongle.queues[:2]:
        queue.add_request(b"\x2d\x00\x00")
    dongle.run(1)
    assert np.diff(dongle.times_and_ages(PacketKind.REQUEST, 0)[7:, 0]) == pytest.approx(0.031, abs=0.002)
    assert not any(1 in slot.indices for slot, _, _ in dongle.sent)


def test_a_stop_is_broadcast_and_sent_to_each_ahead_of_all_else_and_no_setpoint_follows():
    dongle = SteppedDongle(alive=True)
    dongle.queues[1].wants_arming = True
    dongle.offer()
    dongle.run(0.001)
    dongle.scheduler.stop_all()
    dongle.offer()
    assert dongle.run(0.02) == [
        Slot(PacketKind.STOP, (0, 1, 2), True),
        *each(PacketKind.STOP, 0, 1, 2),
        *each(PacketKind.ZERO, 0, 1, 2),
    ]
    dongle.sent.clear()
    dongle.queues[0].stop_confirmed = True
    dongle.fly(50, 1)
    kinds = Counter(slot for slot, _, _ in dongle.sent if slot.kind != PacketKind.POLL)
    assert set(kinds) == {
        Slot(PacketKind.STOP, (0, 1, 2), True),
        *each(PacketKind.STOP, 1, 2),
        *each(PacketKind.ZERO, 1, 2),
    }
    assert 20 <= min(kinds.values()) <= max(kinds.values()) <= 34
    dongle.queues[1].stop_confirmed = dongle.queues[2].stop_confirmed = True
    dongle.run(0.005)
    assert dongle.run(1) == []


@pytest.mark.parametrize("cost", [0.001, 0.02], ids=["with time to spare", "overloaded"])
def test_one_vehicles_cut_latches_is_repeated_and_is_never_broadcast(cost):
    dongle = SteppedDongle(cost=cost)
    dongle.offer(age=5, cut=[1])  # A cut counts however old it is, and although another command replaces it.
    dongle.fly(50, 1)
    assert dongle.sent[0][0] == Slot(PacketKind.STOP, (1,)) and not any(slot.broadcast for slot, _, _ in dongle.sent)
    assert len(dongle.times_and_ages(PacketKind.STOP, 1)) > 8 and len(
        dongle.times_and_ages(PacketKind.SETPOINT, 1)
    ) == 0 < len(dongle.times_and_ages(PacketKind.SETPOINT, 2))


@pytest.mark.parametrize(
    ("options", "broadcast"),
    [
        ({}, {PacketKind.POSE, PacketKind.KEEP_ALIVE, PacketKind.STOP}),
        ({"broadcast_scope": "stop"}, {PacketKind.STOP}),
        ({"broadcast_scope": "none"}, set()),
        ({"inline": False}, set()),
    ],
)
def test_only_what_the_lab_and_the_dongle_allow_is_broadcast(options, broadcast):
    dongle = SteppedDongle(alive=True, output="full_state", **options)
    dongle.fly(30, 1)
    dongle.scheduler.stop_all()
    dongle.run(0.1)
    assert {slot.kind for slot, _, _ in dongle.sent if slot.broadcast} == broadcast
    assert all(
        len(dongle.times_and_ages(kind, index))
        for kind in (PacketKind.POSE, PacketKind.KEEP_ALIVE, PacketKind.STOP)
        for index in range(3)
    )


def test_each_channel_of_a_dongle_gets_its_own_broadcasts():
    dongle = SteppedDongle(4, alive=True, channels=(80, 90))
    dongle.fly(30, 0.2)
    dongle.scheduler.stop_all()
    assert {slot.indices for slot in dongle.run(0.002)} == {(0, 2), (1, 3)}
    assert {slot.indices for slot, _, _ in dongle.sent if slot.kind == PacketKind.KEEP_ALIVE} == {(0, 2), (1, 3)}


@pytest.mark.parametrize(("orientation", "packets"), [(True, 9), (False, 5)])
def test_poses_are_packed_and_broadcasts_never_fill_the_firmwares_queue_of_five(orientation, packets):
    dongle = SteppedDongle(17, alive=True, output="full_state", send_orientation=orientation)
    dongle.fly(30, 1, unseen=[3])
    assert sum(slot.kind == PacketKind.POSE for slot, _, _ in dongle.sent) == 30 * packets and not len(
        dongle.times_and_ages(PacketKind.POSE, 3)
    )
    runs = itertools.groupby(slot.broadcast for slot, _, _ in dongle.sent)
    assert max(len(list(run)) for broadcast, run in runs if broadcast) <= 2


@pytest.mark.parametrize(("age", "sent"), [(0.09, True), (0.101, False), (math.nan, False)])
def test_a_command_older_than_a_tenth_of_a_second_is_neither_sent_nor_followed_by_a_keep_alive(age, sent):
    dongle = SteppedDongle(alive=True)
    dongle.offer(age)
    assert {slot.kind for slot in dongle.run(0.02)} == ({PacketKind.SETPOINT, PacketKind.KEEP_ALIVE} if sent else set())


@pytest.mark.parametrize("broadcast_scope", ["all", "none"])
def test_a_hung_control_loop_is_not_kept_alive(broadcast_scope):
    dongle = SteppedDongle(alive=True, broadcast_scope=broadcast_scope)
    dongle.offer()
    dongle.run(0.01)
    assert dongle.run(3) == [] and len(dongle.times_and_ages(PacketKind.POLL, 0)) > 20


def test_a_keep_alive_that_was_waiting_is_dropped_if_its_command_has_gone_stale():
    dongle = SteppedDongle(1, alive=True)
    dongle.offer(age=0.0995)
    assert dongle.run(0.02) == each(PacketKind.SETPOINT, 0)


@pytest.mark.parametrize(("broadcast_scope", "period"), [("all", 0.06), ("none", 0.12)])
def test_keep_alives_take_no_more_than_their_budget_and_go_only_where_wanted(broadcast_scope, period):
    dongle, unwanted = (
        SteppedDongle(alive=True, broadcast_scope=broadcast_scope),
        SteppedDongle(broadcast_scope=broadcast_scope),
    )
    dongle.fly(100, 3)
    unwanted.fly(100, 1)
    assert len(dongle.times_and_ages(PacketKind.KEEP_ALIVE, 0)) == pytest.approx(3 / period, abs=1.5)
    assert not len(unwanted.times_and_ages(PacketKind.KEEP_ALIVE, 0))


@pytest.mark.parametrize("broadcast_scope", ["all", "none"])
def test_an_overloaded_dongle_still_keeps_every_vehicle_alive(broadcast_scope):
    dongle = SteppedDongle(6, cost=1 / 200, alive=True, broadcast_scope=broadcast_scope)
    dongle.fly(100, 3)
    for index in range(6):
        assert np.diff([100, *dongle.times_and_ages(PacketKind.KEEP_ALIVE, index)[:, 0], dongle.now]).max() < 0.2


@pytest.mark.parametrize("rate", [18, 30, 41, 63, 100])
@pytest.mark.parametrize("broadcast_scope", ["all", "none"])
def test_seven_keep_alives_in_a_row_may_be_lost_at_any_rate(rate, broadcast_scope):
    dongle = SteppedDongle(alive=True, broadcast_scope=broadcast_scope)
    dongle.fly(rate, 20)
    times = dongle.times_and_ages(PacketKind.KEEP_ALIVE, 2)[:, 0]
    assert (times[8:] - times[:-8]).max() <= 1.0 + 1e-6


def test_arming_is_asked_for_at_once_and_then_four_times_a_second():
    dongle = SteppedDongle()
    dongle.queues[1].wants_arming = True
    assert [len(dongle.run(seconds)) for seconds in (0.01, 0.23, 0.02)] == [1, 0, 1]


def test_a_vehicle_is_never_disarmed_while_it_is_commanded_to_fly():
    dongle = SteppedDongle(1)
    dongle.queues[0].wants_disarming = True
    dongle.offer()
    assert dongle.run(0.02) == each(PacketKind.SETPOINT, 0)
    dongle.scheduler.offer(np.zeros(1, COMMAND), dongle.now)
    assert dongle.run(0.02) == each(PacketKind.SETPOINT, 0) + each(PacketKind.DISARM, 0)


def test_repeats_of_a_stop_never_end_but_leave_room_for_the_requests_that_start_the_telemetry():
    dongle = SteppedDongle(17)  # A round of stops takes longer than their period.
    dongle.scheduler.stop_all()
    dongle.run(0.1)
    dongle.now += 3600
    for queue in dongle.queues:
        queue.add_request(b"\x5d\x05")
    dongle.sent.clear()
    dongle.run(0.2)
    assert not any(queue.requests for queue in dongle.queues)
    assert all(sum(slot == stop for slot, _, _ in dongle.sent) >= 4 for stop in each(PacketKind.STOP, *range(17)))
