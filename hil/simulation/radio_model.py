"""The radios of `simulate --over-radio`. The real scheduler runs on dongles that keep the published timings."""

import itertools
import math
from collections.abc import Callable

from groundstation.flight.radio_budget import Radio
from hil.simulation.packet_delivery import PACKED_POSE
from hil.world.world import World
from onboard.links.radio.address import NO_ADDRESS
from onboard.links.radio.scheduler import RadioScheduler
from onboard.links.radio.slot_table import PacketKind, SlotTable, SlotTiming
from onboard.links.radio.vehicle_queue import LOSS_MEMORY, VehicleQueue
from swarmbus.arrays import Array
from swarmbus.messages import ControlSettings, LinkQuality, RadioReport

IDLE_TIME = 0.01  # s for which a dongle with nothing to send waits, as the real radio thread does
ERROR_RECOVERY_TIME = 0.003  # s that a dongle loses to a failed USB transfer. It is an assumption
REOPENING_TIME = 0.08  # s until a dongle that is plugged in again is found. The node looks 20 times a second
# Periods of the control loop from a vehicle's telemetry being ready until it arrives. The next setpoint releases it,
# and it travels on the acknowledgement of the one after that.
REPLY_PERIODS = 1.5

# A packet that a vehicle received: its row among the node's vehicles, the time, the kind, and a random number.
ReceivedPacket = tuple[int, float, int, float]


class _SimulatedDongle:
    def __init__(self, name: str, rows: list[int], slot_table: SlotTable, timing: SlotTiming) -> None:
        """`rows` are its vehicles among the node's. Without a name, it stands for a link that is not a radio."""
        self.name, self.rows, self.timing = name, rows, timing
        self.scheduler = RadioScheduler(slot_table, [VehicleQueue(over_radio=False) for _ in rows], polls=bool(name))
        for queue in self.scheduler.queues:
            queue.streaming = True
        self.free_at, self.tuned_to, self.lost_until = 0.0, slot_table.addresses[0], -math.inf
        self.errors = self.unpluggings = 0


class RadioModel:
    """The dongles of one node."""

    def __init__(self, world: World, radios: list[Radio], indices: list[int], control: ControlSettings) -> None:
        """`indices` are the node's vehicles in the fleet."""
        self._world, self._period, self._indices = world, 1 / control.rate, indices
        self._addresses: list[int] = world.addressed[indices].tolist()
        self._radios = [
            _SimulatedDongle(radio.name, list(map(indices.index, radio.vehicles)), radio.slot_table, radio.timing)
            for radio in radios
        ]
        on_radios = [row for dongle in self._radios for row in dongle.rows]
        alone = SlotTable([NO_ADDRESS], ["none"], control, inline=False, can_broadcast=False)
        others = sorted(set(range(len(indices))).difference(on_radios))
        self._dongles = self._radios + [_SimulatedDongle("", [row], alone, SlotTiming(0.0, 0.0)) for row in others]
        world.vehicle_states["reply_wait"][[self._addresses[row] for row in on_radios]] = REPLY_PERIODS * self._period
        self._errors_to_come = [fault for fault in world.faults if fault.kind == "usb-error"]
        self._unpluggings = [fault for fault in world.faults if fault.kind == "unplug"]
        blocks = (world.link_noise.random(4096).tolist() for _ in itertools.count())
        self._chance: Callable[[], float] = itertools.chain.from_iterable(blocks).__next__

    def measure_losses(self) -> dict[int, float]:
        """Poll each vehicle as a connecting link does, and return the share of unacknowledged packets by row."""
        measured = {}
        for dongle in self._radios:
            for row, queue in zip(dongle.rows, dongle.scheduler.queues, strict=True):
                success = (1 - self._world.loss(self._addresses[row])) ** 2
                for _ in range(2 * LOSS_MEMORY):
                    queue.on_exchange(PacketKind.POLL, 0.0, b"" if self._chance() < success else None)
                measured[row] = queue.loss
        return measured

    def start_keep_alives(self) -> None:
        for dongle in self._dongles:
            for queue in dongle.scheduler.queues:
                queue.keeping_alive = True

    def stop(self) -> None:
        for dongle in self._dongles:
            dongle.scheduler.stop_all()

    def confirm_stops(self, locked: list[bool]) -> None:
        for dongle in self._dongles:
            for row, queue in zip(dongle.rows, dongle.scheduler.queues, strict=True):
                queue.stop_confirmed = queue.stopped and locked[row]

    def transmit(self, commands: Array, now: float) -> list[ReceivedPacket]:
        """Run the dongles for one period of the control loop, and return the packets that the vehicles received."""
        losses, packets = list(map(self._world.loss, self._addresses)), list[ReceivedPacket]()
        if self._errors_to_come or self._unpluggings:
            self._inject_faults(now)
        for dongle in self._dongles:
            dongle.scheduler.offer(commands.take(dongle.rows), now)
            self._run_slots(dongle, [1.0] * len(losses) if now < dongle.lost_until else losses, now, packets)
        return packets

    def _dongles_of(self, vehicles: tuple[int, ...]) -> list[_SimulatedDongle]:
        return [dongle for dongle in self._dongles if self._indices[dongle.rows[0]] in vehicles]

    def _inject_faults(self, now: float) -> None:
        t = now - self._world.origin
        for fault in [fault for fault in self._errors_to_come if t >= fault.start]:
            self._errors_to_come.remove(fault)
            for dongle in self._dongles_of(fault.vehicles):
                dongle.errors, dongle.free_at = dongle.errors + 1, max(dongle.free_at, now) + ERROR_RECOVERY_TIME
        for fault in (fault for fault in self._unpluggings if fault.acts_at(t)):
            for dongle in self._dongles_of(fault.vehicles):
                dongle.unpluggings += now >= dongle.lost_until
                dongle.lost_until = now + REOPENING_TIME

    def _run_slots(
        self, dongle: _SimulatedDongle, losses: list[float], now: float, packets: list[ReceivedPacket]
    ) -> None:
        scheduler, chance = dongle.scheduler, self._chance
        at, until = max(dongle.free_at, now), now + self._period - 1e-9
        while at < until:
            if (slot := scheduler.next_slot(at)) is None:
                at += IDLE_TIME
                continue
            address = scheduler.slot_table.addresses[slot.indices[0]]
            dongle.free_at = at = at + dongle.timing.seconds(dongle.tuned_to, address)
            dongle.tuned_to, acknowledged = address, False
            kind = PACKED_POSE if slot.broadcast and slot.kind == PacketKind.POSE else slot.kind
            for index in slot.indices:
                if chance() >= losses[row := dongle.rows[index]]:
                    packets.append((row, at, kind, chance()))
                    acknowledged = chance() >= losses[row]
            scheduler.done(slot, at, b"" if acknowledged or not dongle.name else None)

    def reports(self, now: float) -> list[RadioReport]:
        return [
            RadioReport(
                dongle.name,
                f"a simulated Crazyradio {'2.0' if dongle.scheduler.slot_table.inline else 'PA'}",
                dongle.scheduler.slot_table.inline,
                dongle.scheduler.slot_table.capacity(dongle.timing),
                errors=dongle.errors,
                lost=now < dongle.lost_until,
                skipped=dongle.scheduler.skipped,
                unpluggings=dongle.unpluggings,
            )
            for dongle in self._radios
        ]

    def quality(self, names: list[str], now: float) -> dict[str, LinkQuality]:
        """`names` are those of the node's vehicles."""
        return {
            names[row]: queue.quality(dongle.name, now)
            for dongle in self._radios
            for row, queue in zip(dongle.rows, dongle.scheduler.queues, strict=True)
        }
