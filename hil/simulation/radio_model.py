"""The radios of `simulate --over-radio`: the flight's own scheduler, on dongles that keep the published timings."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from groundstation.flight.radio_budget import Budget
from hil.simulation import wiring
from hil.world.world import World
from onboard.links.radio.address import NOWHERE
from onboard.links.radio.scheduler import RadioScheduler
from onboard.links.radio.slot_table import PacketKind, SlotTable, SlotTiming
from onboard.links.radio.vehicle_queue import LOSS_MEMORY, VehicleQueue
from swarmbus.arrays import Array
from swarmbus.messages import ControlSettings, LinkQuality, RadioReport

IDLE = 0.01  # s, as a real link's thread waits
RECOVERY, REOPENING = 0.003, 0.08  # s that a dongle loses to a failed transfer, and takes to be found again

Packet = tuple[int, float, int, float]  # as `wiring.deliver_turns` takes it


class _Dongle:
    def __init__(
        self, name: str, vehicles: list[int], rota: SlotTable, timing: SlotTiming, control: ControlSettings
    ) -> None:
        """Without a name, it stands for a link that is no radio's."""
        self.name, self.vehicles, self.timing = name, vehicles, timing
        self.scheduler = RadioScheduler(rota, [VehicleQueue(over_radio=False) for _ in vehicles], polls=bool(name))
        for lane in self.scheduler.lanes:
            lane.streaming, lane.keeping_alive = True, control.stop_watchdog
        self.free_at, self.tuned_to, self.lost_until = 0.0, rota.addresses[0], -math.inf
        self.errors = self.unpluggings = 0


class RadioModel:
    def __init__(self, world: World, budget: Budget, control: ControlSettings) -> None:
        self._world, self._control = world, control
        self._dongles = [
            _Dongle(radio.name, radio.vehicles, radio.rota, radio.timing, control)
            for radio in budget.radios
            if not radio.stand_in
        ]
        on_radios = [index for dongle in self._dongles for index in dongle.vehicles]
        alone = SlotTable([NOWHERE], ["none"], control, inline=False, shouts=False)
        self._dongles += [
            _Dongle("", [index], alone, SlotTiming(0.0, 0.0), control)
            for index in sorted(set(range(control.fleet_size)).difference(on_radios))
        ]
        # Telemetry is released by the next setpoint, and rides on the acknowledgement of the one after.
        world.vehicle_states["reply_wait"][world.addressed[on_radios]] = 1.5 / control.rate
        self._errors_to_come = [fault for fault in world.faults if fault.kind == "usb-error"]
        self._unpluggings = [fault for fault in world.faults if fault.kind == "unplug"]
        blocks = (world.link_noise.random(4096).tolist() for _ in itertools.count())
        self._chance: Callable[[], float] = itertools.chain.from_iterable(blocks).__next__

    def _losses(self) -> list[float]:
        """Of each vehicle's packets, each way."""
        return list(map(self._world.loss, self._world.addressed.tolist()))

    def measure_losses(self) -> dict[int, float]:
        """As preflight finds them."""
        losses, found = self._losses(), {}
        for dongle in (dongle for dongle in self._dongles if dongle.name):
            for index, lane in zip(dongle.vehicles, dongle.scheduler.lanes, strict=True):
                for _ in range(2 * LOSS_MEMORY):
                    lane.hear(PacketKind.POLL, 0.0, b"" if self._chance() < (1 - losses[index]) ** 2 else None)
                found[index] = lane.loss
        return found

    def stop(self) -> None:
        for dongle in self._dongles:
            dongle.scheduler.stop_all()

    def hear_telemetry(self, readings: Array) -> None:
        for dongle in self._dongles if readings["locked"].any() else ():
            for lane, locked in zip(dongle.scheduler.lanes, readings["locked"][dongle.vehicles].tolist(), strict=True):
                lane.stop_heeded = lane.stopped and bool(locked)

    def carry(self, commands: Array, vehicles: Array, now: float) -> None:
        """All that goes out before the next tick."""
        world, losses, packets = self._world, self._losses(), list[Packet]()
        self._strike(now)
        for dongle in self._dongles:
            dongle.scheduler.offer(commands.take(dongle.vehicles), now)
            self._take_turns(dongle, [1.0] * len(losses) if now < dongle.lost_until else losses, now, packets)
        rows, with_attitude = np.array(packets, float).reshape(-1, 4), self._control.send_orientation
        wiring.deliver_turns(
            commands, vehicles, world.vehicle_states, world.addressed, world.links, rows, with_attitude
        )

    def _strike(self, now: float) -> None:
        t = now - self._world.origin
        for fault in [fault for fault in self._errors_to_come if t >= fault.start]:
            self._errors_to_come.remove(fault)
            for dongle in (dongle for dongle in self._dongles if dongle.vehicles[0] in fault.vehicles):
                dongle.errors, dongle.free_at = dongle.errors + 1, max(dongle.free_at, now) + RECOVERY
        for fault in (fault for fault in self._unpluggings if fault.acts_at(t)):
            for dongle in (dongle for dongle in self._dongles if dongle.vehicles[0] in fault.vehicles):
                dongle.unpluggings += now >= dongle.lost_until
                dongle.lost_until = now + REOPENING

    def _take_turns(self, dongle: _Dongle, losses: list[float], now: float, packets: list[Packet]) -> None:
        scheduler, chance = dongle.scheduler, self._chance
        at, until = max(dongle.free_at, now), now + 1 / self._control.rate - 1e-9
        while at < until:
            if (turn := scheduler.next_turn(at)) is None:
                at += IDLE
                continue
            address = scheduler.rota.addresses[turn.lanes[0]]
            dongle.free_at = at = at + dongle.timing.seconds(dongle.tuned_to, address)
            dongle.tuned_to, acknowledged = address, False
            kind = wiring.PACKED_POSE if turn.broadcast and turn.kind == PacketKind.POSE else turn.kind
            for lane in turn.lanes:
                if chance() >= losses[index := dongle.vehicles[lane]]:
                    packets.append((index, at, kind, chance()))
                    acknowledged = chance() >= losses[index]
            scheduler.done(turn, at, b"" if acknowledged or not dongle.name else None)

    def radios(self, now: float) -> list[RadioReport]:
        return [
            RadioReport(
                dongle.name,
                f"a simulated Crazyradio {'2.0' if dongle.scheduler.rota.inline else 'PA'}",
                dongle.scheduler.rota.inline,
                dongle.scheduler.rota.capacity(dongle.timing),
                errors=dongle.errors,
                lost=now < dongle.lost_until,
                skipped=dongle.scheduler.skipped,
                unpluggings=dongle.unpluggings,
            )
            for dongle in self._dongles
            if dongle.name
        ]

    def quality(self, names: list[str], now: float) -> dict[str, LinkQuality]:
        return {
            names[index]: lane.quality(dongle.name, now)
            for dongle in self._dongles
            if dongle.name
            for index, lane in zip(dongle.vehicles, dongle.scheduler.lanes, strict=True)
        }
