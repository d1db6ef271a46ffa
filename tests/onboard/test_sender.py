from collections import deque

import numpy as np
import pytest
from hil.bench.radio import RadioLink
from onboard.links.sender import Sender

from groundstation.flight.radios import Budget, Radio, assign_radios, radio_budget
from onboard.records import COMMAND, Drive
from tests.support import mission


class ModelledWire:
    """Blocks as cflib does, on a stepped clock."""

    def __init__(self, turn=0.0):
        self.now, self.link, self.sent = 0.0, RadioLink(turn), []

    def _send(self, what):
        self.sent.append((what, self.link.send(self.now)))
        self.now = self.link.blocks_until(self.now)

    def setpoint(self, command):
        self._send(float(command["thrust"]))

    def emergency_stop(self):
        self._send("stop")

    def keep_alive(self):
        self._send("alive")

    def request_arming(self):
        self._send("arm")


def command(stamp, drive=Drive.RATES):
    record = np.zeros(1, COMMAND)[0]
    record["drive"], record["thrust"] = drive, stamp
    return record


def stream(turn, rate, seconds=60):
    """The loop offers on time whatever the link does; the sender steps whenever it is not blocked."""
    wire = ModelledWire(turn)
    stamps = deque(np.arange(0, seconds, 1 / rate).tolist())

    def now():
        while stamps and stamps[0] <= wire.now:
            sender.offer(command(stamps[0]), stamps.popleft())
        return wire.now

    sender = Sender(wire, now)
    sender.keeping_alive = True
    while stamps:
        wire.now = wire.now if sender.wake.is_set() else max(wire.now, stamps[0])
        now()
        sender.wake.clear()
        sender.step()
    return sender, [on_air - stamp for stamp, on_air in wire.sent if isinstance(stamp, float)]


def test_sending_faster_than_the_link_drains_drops_old_setpoints_and_bounds_their_age():
    sender, ages = stream(turn=0.02, rate=100)
    assert max(ages) < 0.055
    assert sender.dropped == pytest.approx(6000 - len(ages), abs=2)
    assert sender.dropped > 3000
    assert max(ages) - 0.021 <= sender.oldest_sent <= max(ages)


@pytest.mark.parametrize("count", range(7, 17))
def test_the_budget_predicts_where_a_shared_radio_starts_to_drop(count):
    fleet = mission(grid={"rows": 1, "columns": count, "spacing": 0.5}, control={"radios": 1})
    budget = radio_budget(assign_radios(fleet, invent=True))
    (radio,) = budget.radios
    fastest = budget.fastest_rate(radio)
    assert stream(radio.turn, budget.planned_rate(radio), 20)[0].dropped == 0
    assert stream(radio.turn, fastest, 20)[0].dropped <= 0.03 * 20 * fastest
    assert stream(radio.turn, 1.3 * fastest, 20)[0].dropped > 0
    assert (budget.overload(radio) is None) == (count == 7)


def test_a_stop_goes_ahead_of_a_waiting_setpoint_and_nothing_else_follows():
    wire = ModelledWire()
    sender = Sender(wire, lambda: wire.now)
    sender.keeping_alive = sender.wants_arming = True
    sender.offer(command(0.0), 0.0)
    sender.stop()
    for wire.now in (0.0, 0.01, 0.05):
        sender.offer(command(wire.now), wire.now)
        sender.step()
    assert [what for what, _ in wire.sent] == ["stop", "stop"]


def test_a_hung_control_loop_is_not_kept_alive():
    wire = ModelledWire()
    sender = Sender(wire, lambda: wire.now)
    sender.keeping_alive = True
    sender.offer(command(0.0), 0.0)
    for wire.now in np.arange(0, 3, 0.05):
        sender.step()
    assert [what for what, _ in wire.sent] == [0.0, "alive"]


@pytest.mark.parametrize(("output", "packets"), [("rates", 1), ("full_state", 2)])
@pytest.mark.parametrize("capacity", [200, 300, 1000])
def test_keep_alives_beyond_four_a_second_may_use_the_headroom_but_no_more(output, packets, capacity):
    for count in range(1, 30):
        radio, share = Radio("radio 0", list(range(count)), capacity), capacity / count
        for rate in range(1, 200):
            budget = Budget([radio], output, rate, 1 / 0.12)
            fits = packets * rate + 4 <= 0.9 * share + 1e-9 and packets * rate + 1 / 0.12 <= share + 1e-9
            assert (budget.overload(radio) is None) == (rate <= budget.fastest_rate(radio)) == fits


class Rig:
    """A sender on a wire that takes no time, unless a setpoint is given something to do."""

    def __init__(self, **flags):
        self.now, self.sent, self.during_setpoint = 100.0, [], lambda: None
        self.sender = Sender(self, lambda: self.now)
        vars(self.sender).update(flags)

    def setpoint(self, command):
        self.sent.append(float(command["thrust"]))
        self.during_setpoint()

    def emergency_stop(self):
        self.sent.append("stop")

    def keep_alive(self):
        self.sent.append("alive")

    def request_arming(self):
        self.sent.append("arm")

    def step(self, *, after=0.0, age=None):
        """What one step sends; with `age`, after a command that old has been offered."""
        self.now, self.sent = self.now + after, []
        if age is not None:
            self.sender.offer(command(1.0), self.now - age)
        self.sender.step()
        return self.sent

    def times_of(self, what, tick, seconds):
        return np.array([self.now for _ in range(round(seconds / tick)) if what in self.step(after=tick, age=0)])


def test_unasked_it_sends_only_setpoints_and_each_once():
    rig = Rig()
    assert [rig.step(), rig.step(age=0), rig.step(), rig.step(after=1, age=0)] == [[], [1.0], [], [1.0]]
    assert (rig.sender.dropped, rig.sender.oldest_sent) == (0, 0)


@pytest.mark.parametrize(("age", "sent", "dropped"), [(0.099, [1.0, "alive"], 0), (0.101, [], 1), (np.nan, [], 1)])
def test_a_command_older_than_a_tenth_of_a_second_is_neither_sent_nor_a_sign_of_life(age, sent, dropped):
    rig = Rig(keeping_alive=True)
    assert (rig.step(age=age), rig.step(), rig.sender.dropped) == (sent, [], dropped)


def test_no_keep_alive_goes_before_the_first_command():
    rig = Rig(keeping_alive=True)
    assert rig.step(after=-rig.now) == []


@pytest.mark.parametrize("rate", [30, 36, 41, 50, 63, 100])
def test_eight_keep_alives_follow_each_within_a_second_at_any_tick_rate(rate):
    times = Rig(keeping_alive=True).times_of("alive", 1 / rate, 60)
    assert (times[8:] - times[:-8]).max() < 1.0
    assert len(times) == pytest.approx(60 / 0.12, abs=1)


def test_keep_alives_resume_after_a_pause_without_making_up_for_it():
    rig = Rig(keeping_alive=True)
    rig.step(age=0)
    assert [rig.step(after=0.6), rig.step(age=0), rig.step(after=0.01, age=0)] == [[], [1.0, "alive"], [1.0]]


@pytest.mark.parametrize("loop_runs", [False, True])
def test_after_a_blocked_send_the_loop_is_judged_afresh(loop_runs):
    def block():
        rig.now += 0.5
        if loop_runs:
            rig.sender.offer(command(2.0), rig.now)

    rig = Rig(keeping_alive=True)
    rig.during_setpoint = block
    assert rig.step(age=0.02) == [1.0] + ["alive"] * loop_runs
    assert rig.sender.oldest_sent == pytest.approx(0.52)


def test_a_stop_during_a_send_lets_nothing_else_out():
    rig = Rig(keeping_alive=True, wants_arming=True)
    rig.during_setpoint = rig.sender.stop
    assert [rig.step(age=0), rig.step()] == [[1.0], ["stop"]]


def test_a_stop_command_latches_and_is_repeated_every_30_ms():
    rig = Rig(keeping_alive=True, wants_arming=True)
    rig.now = 0.0
    rig.sender.offer(command(0.0, Drive.STOP), -5.0)  # however old, and though another replaces it
    steps = [rig.step(after=after, age=0) for after in (0, 0.029, 0.002, 0.029, 0.002)]
    assert steps == [["stop"], [], ["stop"], [], ["stop"]]


def test_arming_is_asked_for_at_once_and_then_twice_a_second():
    rig = Rig(wants_arming=True)
    rig.now = 0.0
    assert [rig.step(after=after) for after in (0, 0.49, 0.02, 0.49, 0.02)] == [["arm"], [], ["arm"], [], ["arm"]]


@pytest.mark.parametrize("act", [Sender.stop, lambda sender: sender.offer(command(0.0), 0.0)])
def test_a_command_or_a_stop_wakes_the_links_thread(act):
    sender = Rig().sender
    act(sender)
    assert sender.wake.is_set()
