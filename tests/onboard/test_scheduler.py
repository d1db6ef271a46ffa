"""The scheduler, on a stepped clock and a dongle that takes a millisecond for each packet."""

import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace

from groundstation.settings import control_settings
from hil.bench.nrf51 import Nrf51
from onboard.links.link_monitor import LinkMonitor
from onboard.links.packets import POLL
from onboard.links.radio.address import Address
from onboard.links.radio.scheduler import RadioScheduler
from onboard.links.radio.slot_table import PacketKind, Slot, SlotTable, SlotTiming
from onboard.links.radio.vehicle_queue import VehicleQueue
from onboard.records import COMMAND, Drive
from swarmbus.messages import LinkQuality, RadioReport
from tests.support import mission


def rota(ids, reach="all", inline=True, channels=(80,), **control):
    addresses = [Address("0", channels[k % len(channels)], 2, bytes([k, 0, 0, 0, n])) for k, n in enumerate(ids)]
    return SlotTable(
        addresses, [reach] * len(ids), replace(control_settings(mission()), **control), inline=inline, shouts=False
    )


class Rig:
    def __init__(self, count=3, cost=0.001, alive=False, **options):
        self.now, self.cost, self.silent, self.sent = 100.0, cost, set(), []
        self.queues = [VehicleQueue(over_radio=False) for _ in range(count)]
        self.scheduler = RadioScheduler(rota(range(count), **options), self.queues)
        for lane in self.queues:
            lane.streaming, lane.keeping_alive, lane.packet_sent = True, alive, self.now

    def offer(self, age=0.0, cut=(), unseen=()):
        commands = np.zeros(len(self.queues), COMMAND)
        commands["drive"], commands["tracked"], commands["thrust"] = Drive.RATES, 1, self.now
        commands["drive"][list(cut)], commands["tracked"][list(unseen)] = Drive.STOP, 0
        self.scheduler.offer(commands, self.now - age)

    def run(self, seconds):
        """The turns taken, apart from polls. `sent` has them all, with their times and their commands' ages."""
        end, first = self.now + seconds - 1e-9, len(self.sent)
        while self.now < end:
            if (turn := self.scheduler.next_slot(self.now)) is None:
                self.now += 0.0005
                continue
            self.now += self.cost
            self.sent.append((turn, self.now, self.now - self.scheduler.commands["thrust"][turn.indices[0]]))
            self.scheduler.done(turn, self.now, None if turn.indices[0] in self.silent else b"")
        return [turn for turn, _, _ in self.sent[first:] if turn.kind != PacketKind.POLL]

    def fly(self, rate, seconds, **offered):
        start = self.now
        for tick in range(1, round(rate * seconds) + 1):
            self.offer(**offered)
            self.run(start + tick / rate - self.now)

    def of(self, kind, lane):
        return np.array([(at, age) for turn, at, age in self.sent if turn.kind == kind and lane in turn.indices])


def each(kind, *lanes):
    return [Slot(kind, (lane,)) for lane in lanes]


def test_each_setpoint_goes_once_and_in_the_same_order():
    rig = Rig()
    assert rig.run(0.01) == []
    for _ in range(2):
        rig.offer()
        assert rig.run(0.02) == each(PacketKind.SETPOINT, 0, 1, 2)
    assert [lane.setpoints_dropped for lane in rig.queues] == [0, 0, 0]


@pytest.mark.parametrize("options", [{}, {"output": "full_state"}, {"reach": "none", "output": "full_state"}])
def test_each_vehicle_waits_as_long_as_its_controller_is_told(options):
    rig = Rig(17, alive=True, **options)
    rig.fly(20, 6)
    told = [wait.setpoint for wait in rig.scheduler.slot_table.waits(SlotTiming.of(True), 20)]
    assert [rig.of(PacketKind.SETPOINT, lane)[:, 1].mean() for lane in range(17)] == pytest.approx(told, abs=0.001)


def test_a_dongle_slower_than_assumed_sends_fewer_setpoints_but_no_older_ones_and_starves_nobody():
    rig = Rig(6, cost=1 / 200)
    rig.queues[2].add_request(b"\x2d\x00\x00")
    rig.fly(50, 10)
    for lane in range(6):
        assert rig.of(PacketKind.SETPOINT, lane)[:, 1].max() < 0.027 and len(rig.of(PacketKind.SETPOINT, lane)) > 320
    assert rig.scheduler.skipped == pytest.approx(1 / 3, abs=0.03) and rig.queues[0].setpoints_dropped > 150
    assert not rig.queues[2].requests


def test_a_silent_vehicle_takes_no_time_from_the_rest_and_is_served_again_when_it_answers():
    rig, sound = Rig(17), Rig(17)
    rig.silent = {0, 5}
    rig.queues[0].add_request(b"\x2d\x00\x00")
    rig.fly(46, 3)
    sound.fly(46, 3)
    assert rig.of(PacketKind.SETPOINT, 16)[10:, 1] == pytest.approx(sound.of(PacketKind.SETPOINT, 16)[10:, 1], abs=6e-4)
    assert sum(turn.indices == (5,) for turn, _, _ in rig.sent) <= 46 * 3 + 2
    assert rig.queues[5].quality("radio 0", rig.now).weak and not rig.queues[6].quality("radio 0", rig.now).weak
    rig.silent = set()
    rig.fly(46, 2)
    assert not rig.queues[0].requests and not rig.queues[5].quality("radio 0", rig.now).weak


def test_a_lost_setpoint_is_repeated_after_the_round_and_only_twice():
    rig = Rig()
    rig.silent = {0}
    rig.offer()
    assert rig.run(0.02) == each(PacketKind.SETPOINT, 0, 1, 2, 0, 0)


def test_a_lost_setpoint_is_not_repeated_once_it_is_stale_or_its_vehicle_is_cut():
    stale, cut = Rig(), Rig()
    stale.silent = cut.silent = {0}
    stale.offer(age=0.0975)
    assert stale.run(0.02) == each(PacketKind.SETPOINT, 0, 1, 2)
    cut.offer()
    cut.run(0.003)
    cut.queues[0].stopped = cut.queues[0].stop_confirmed = True
    assert cut.run(0.02) == []


def test_a_new_round_does_not_wait_for_the_repeat_of_a_lost_setpoint():
    rig = Rig()
    rig.silent = {2}
    rig.offer()
    rig.run(0.003)
    rig.offer()
    assert rig.run(0.003) == each(PacketKind.SETPOINT, 0, 1, 2)


@pytest.mark.parametrize(("field", "value"), [("streaming", False), ("safelink", True), ("safelink", None)])
def test_no_setpoint_goes_to_a_vehicle_that_is_not_set_up_or_might_take_it_for_a_repeat(field, value):
    rig = Rig()
    setattr(rig.queues[1], field, value)
    rig.offer()
    assert rig.run(0.002) == each(PacketKind.SETPOINT, 0, 2)


def test_a_command_that_comes_within_a_round_is_not_sent_twice():
    rig = Rig()
    rig.offer()
    rig.run(0.001)
    rig.offer()
    assert rig.run(0.02) == each(PacketKind.SETPOINT, 1, 2, 0)


def test_a_silent_vehicle_that_gets_no_setpoints_is_tried_every_30_ms_and_a_closed_one_never():
    rig = Rig()
    rig.silent, rig.queues[1].open = {0}, False
    for lane in rig.queues[:2]:
        lane.add_request(b"\x2d\x00\x00")
    rig.run(1)
    assert np.diff(rig.of(PacketKind.REQUEST, 0)[7:, 0]) == pytest.approx(0.031, abs=0.002)
    assert not any(1 in turn.indices for turn, _, _ in rig.sent)


def test_a_stop_is_broadcast_and_sent_to_each_ahead_of_all_else_and_no_setpoint_follows():
    rig = Rig(alive=True)
    rig.queues[1].wants_arming = True
    rig.offer()
    rig.run(0.001)
    rig.scheduler.stop_all()
    rig.offer()
    assert rig.run(0.02) == [
        Slot(PacketKind.STOP, (0, 1, 2), True),
        *each(PacketKind.STOP, 0, 1, 2),
        *each(PacketKind.ZERO, 0, 1, 2),
    ]
    rig.sent.clear()
    rig.queues[0].stop_confirmed = True
    rig.fly(50, 1)
    kinds = Counter(turn for turn, _, _ in rig.sent if turn.kind != PacketKind.POLL)
    assert set(kinds) == {
        Slot(PacketKind.STOP, (0, 1, 2), True),
        *each(PacketKind.STOP, 1, 2),
        *each(PacketKind.ZERO, 1, 2),
    }
    assert 20 <= min(kinds.values()) <= max(kinds.values()) <= 34
    rig.queues[1].stop_confirmed = rig.queues[2].stop_confirmed = True
    rig.run(0.005)
    assert rig.run(1) == []


@pytest.mark.parametrize("cost", [0.001, 0.02], ids=["with time to spare", "overloaded"])
def test_one_vehicles_cut_latches_is_repeated_and_is_never_broadcast(cost):
    rig = Rig(cost=cost)
    rig.offer(age=5, cut=[1])  # however old, and though another replaces it
    rig.fly(50, 1)
    assert rig.sent[0][0] == Slot(PacketKind.STOP, (1,)) and not any(turn.broadcast for turn, _, _ in rig.sent)
    assert len(rig.of(PacketKind.STOP, 1)) > 8 and len(rig.of(PacketKind.SETPOINT, 1)) == 0 < len(
        rig.of(PacketKind.SETPOINT, 2)
    )


@pytest.mark.parametrize(
    ("options", "broadcast"),
    [
        ({}, {PacketKind.POSE, PacketKind.KEEP_ALIVE, PacketKind.STOP}),
        ({"reach": "stop"}, {PacketKind.STOP}),
        ({"reach": "none"}, set()),
        ({"inline": False}, set()),
    ],
)
def test_only_what_the_lab_and_the_dongle_allow_is_broadcast(options, broadcast):
    rig = Rig(alive=True, output="full_state", **options)
    rig.fly(30, 1)
    rig.scheduler.stop_all()
    rig.run(0.1)
    assert {turn.kind for turn, _, _ in rig.sent if turn.broadcast} == broadcast
    assert all(
        len(rig.of(kind, lane))
        for kind in (PacketKind.POSE, PacketKind.KEEP_ALIVE, PacketKind.STOP)
        for lane in range(3)
    )


def test_each_channel_of_a_dongle_gets_its_own_broadcasts():
    rig = Rig(4, alive=True, channels=(80, 90))
    rig.fly(30, 0.2)
    rig.scheduler.stop_all()
    assert {turn.indices for turn in rig.run(0.002)} == {(0, 2), (1, 3)}
    assert {turn.indices for turn, _, _ in rig.sent if turn.kind == PacketKind.KEEP_ALIVE} == {(0, 2), (1, 3)}


@pytest.mark.parametrize(("orientation", "packets"), [(True, 9), (False, 5)])
def test_poses_are_packed_and_broadcasts_never_fill_the_firmwares_queue_of_five(orientation, packets):
    rig = Rig(17, alive=True, output="full_state", send_orientation=orientation)
    rig.fly(30, 1, unseen=[3])
    assert sum(turn.kind == PacketKind.POSE for turn, _, _ in rig.sent) == 30 * packets and not len(
        rig.of(PacketKind.POSE, 3)
    )
    runs = itertools.groupby(turn.broadcast for turn, _, _ in rig.sent)
    assert max(len(list(run)) for broadcast, run in runs if broadcast) <= 2


def test_vehicles_whose_addresses_end_in_the_same_byte_get_their_poses_each_by_itself():
    poses = [turn for turn in rota([1, 7, 2, 7], output="full_state").slots if turn.kind == PacketKind.POSE]
    assert poses == [Slot(PacketKind.POSE, (0, 2), True), *each(PacketKind.POSE, 1, 3)]


@pytest.mark.parametrize(("age", "sent"), [(0.09, True), (0.101, False), (math.nan, False)])
def test_a_command_older_than_a_tenth_of_a_second_is_neither_sent_nor_a_sign_of_life(age, sent):
    rig = Rig(alive=True)
    rig.offer(age)
    assert {turn.kind for turn in rig.run(0.02)} == ({PacketKind.SETPOINT, PacketKind.KEEP_ALIVE} if sent else set())


@pytest.mark.parametrize("reach", ["all", "none"])
def test_a_hung_control_loop_is_not_kept_alive(reach):
    rig = Rig(alive=True, reach=reach)
    rig.offer()
    rig.run(0.01)
    assert rig.run(3) == [] and len(rig.of(PacketKind.POLL, 0)) > 20


def test_a_keep_alive_that_was_waiting_is_dropped_if_its_command_has_gone_stale():
    rig = Rig(1, alive=True)
    rig.offer(age=0.0995)
    assert rig.run(0.02) == each(PacketKind.SETPOINT, 0)


@pytest.mark.parametrize(("reach", "period"), [("all", 0.06), ("none", 0.12)])
def test_keep_alives_take_no_more_than_their_budget_and_go_only_where_wanted(reach, period):
    rig, unwanted = Rig(alive=True, reach=reach), Rig(reach=reach)
    rig.fly(100, 3)
    unwanted.fly(100, 1)
    assert len(rig.of(PacketKind.KEEP_ALIVE, 0)) == pytest.approx(3 / period, abs=1.5)
    assert not len(unwanted.of(PacketKind.KEEP_ALIVE, 0))


@pytest.mark.parametrize("reach", ["all", "none"])
def test_an_overloaded_dongle_still_keeps_every_vehicle_alive(reach):
    rig = Rig(6, cost=1 / 200, alive=True, reach=reach)
    rig.fly(100, 3)
    for lane in range(6):
        assert np.diff([100, *rig.of(PacketKind.KEEP_ALIVE, lane)[:, 0], rig.now]).max() < 0.2


@pytest.mark.parametrize("rate", [18, 30, 41, 63, 100])
@pytest.mark.parametrize("reach", ["all", "none"])
def test_seven_keep_alives_in_a_row_may_be_lost_at_any_rate(rate, reach):
    rig = Rig(alive=True, reach=reach)
    rig.fly(rate, 20)
    times = rig.of(PacketKind.KEEP_ALIVE, 2)[:, 0]
    assert (times[8:] - times[:-8]).max() <= 1.0 + 1e-6


def test_arming_is_asked_for_at_once_and_then_four_times_a_second():
    rig = Rig()
    rig.queues[1].wants_arming = True
    assert [len(rig.run(seconds)) for seconds in (0.01, 0.23, 0.02)] == [1, 0, 1]


def test_safelink_brings_each_request_and_reply_once_through_heavy_loss():
    class Echoing:
        def __init__(self):
            self.heard, self.waiting = [], []

        def deliver(self, packet, now, *, broadcast):
            released = self.waiting.pop(0) if self.waiting else None
            if packet[0] >> 4 == 2:
                self.heard.append(packet[1])
                self.waiting.append(packet)
            return released

    stm32, lane, chance, replies = Echoing(), VehicleQueue(over_radio=True), random.Random(0).random, []
    chip, scheduler = Nrf51(stm32), RadioScheduler(rota([1]), [lane])
    lane.poll_until = math.inf
    for step in range(5000):
        if step % 20 == 0 and step < 4000:
            lane.add_request(bytes([0x2D, step // 20]))
        if turn := scheduler.next_slot(now := 0.002 * step):
            packet = lane.requests[0] if turn.kind == PacketKind.REQUEST else POLL
            ack = (
                chip.hear(
                    lane.safelink_request()
                    if turn.kind == PacketKind.SET_SAFELINK
                    else lane.with_sequence_bits(packet),
                    now,
                )
                if chance() > 0.3
                else None
            )
            replies += (scheduler.done(turn, now, ack if chance() > 0.3 else None) or b"")[1:]
    assert stm32.heard == replies == list(range(200))


def test_the_watch_names_a_weak_link_and_each_trouble_of_a_dongle_but_not_too_often():
    watch, sound = LinkMonitor(), RadioReport("radio 0", "", True, errors=3)
    links = {"a": LinkQuality("radio 0", 0.5, 0.0), "b": LinkQuality("radio 0", 0.2, 0.1)}

    def look(now, **changes):
        events = watch.update(now, now, [replace(sound, **changes)], links)
        return [(event.subject, event.code) for event in events if event.t == now]

    assert [look(0), look(1), look(2, errors=4), look(3, skipped=0.3), look(6, lost=True), look(7)] == [
        [("a on radio 0", "link_weak")],
        [],
        [("radio 0", "radio_error")],
        [("radio 0", "radio_slow")],
        [("radio 0", "radio_lost")],
        [("a on radio 0", "link_weak")],
    ]
    # It left and came back between two looks.
    assert [look(20, errors=9, unpluggings=1), look(30, errors=9, unpluggings=1)] == [
        [("radio 0", "radio_lost")],
        [("a on radio 0", "link_weak")],
    ]
