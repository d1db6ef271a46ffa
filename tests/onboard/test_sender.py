import numpy as np
import pytest

from groundstation.flight.radios import assign_radios, radio_budget
from hil.bench.radio import RadioLink
from onboard.links.sender import Sender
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
    sender = Sender(wire, lambda: wire.now)
    sender.keeping_alive = True
    for stamp in np.arange(0, seconds, 1 / rate):
        sender.offer(command(stamp), stamp)
        if wire.now < stamp + 1 / rate:
            wire.now = max(wire.now, stamp)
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
    assert stream(radio.turn, fastest, 20)[0].dropped == 0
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
