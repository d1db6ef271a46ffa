"""Which radio carries which vehicle, and what command rate that allows."""

import math
import re
from dataclasses import dataclass, replace

from groundstation.mission.mission import Mission
from groundstation.settings import DEFAULT_RATE
from onboard.links.sender import KEEP_ALIVE_PERIOD

LONE_CAPACITY = 1000.0  # packets a second on a dongle that never changes address
HEADROOM = 0.9  # of a radio's capacity that a flight may plan to use
HEADROOM_KEEP_ALIVES = 4.0  # a second that must fit within that; the rest may use the spare capacity
PACKETS_PER_TICK = {"rates": 1, "full_state": 2, "wrench": 0}
LEAST_RATE = {"rates": 30.0, "full_state": 18.0, "wrench": 80.0}  # Hz at which each output still tracks well
_RADIO = re.compile(r"radio://(?P<dongle>[^/]+)/(?P<channel>\d+)(?P<rest>.*)")
_STAND_IN = re.compile(r"udp://.*\?radio=(?P<dongle>\d+)")


@dataclass(frozen=True)
class Radio:
    name: str
    vehicles: list[int]
    capacity: float  # packets a second

    @property
    def turn(self) -> float:
        """Seconds between one vehicle's packets: the dongle serves its links in turn, idle or not."""
        return len(self.vehicles) / self.capacity


@dataclass(frozen=True)
class Budget:
    radios: list[Radio]
    output: str
    rate: float  # of the control loop, with one command a tick
    keep_alives: float  # a second, for each vehicle

    def needed(self, radio: Radio) -> float:
        return len(radio.vehicles) * (self.rate * PACKETS_PER_TICK[self.output] + self.keep_alives)

    def planned_rate(self, radio: Radio) -> int:
        """The most that leaves all the headroom free."""
        return self._rate_within(HEADROOM / radio.turn - self.keep_alives)

    def fastest_rate(self, radio: Radio) -> int:
        """The most that is accepted."""
        within_headroom = HEADROOM / radio.turn - min(self.keep_alives, HEADROOM_KEEP_ALIVES)
        return self._rate_within(min(within_headroom, 1 / radio.turn - self.keep_alives))

    def _rate_within(self, packets: float) -> int:
        return math.floor(packets / PACKETS_PER_TICK[self.output] + 1e-9)

    def overload(self, radio: Radio) -> str | None:
        """Why this radio cannot carry its vehicles, with the remedies; None if it can."""
        # Not by `fastest_rate` alone, which would refuse a fractional rate that just fits the whole capacity.
        lighter = replace(self, keep_alives=min(self.keep_alives, HEADROOM_KEEP_ALIVES))
        if self.rate <= lighter.planned_rate(radio) and self.needed(radio) <= radio.capacity + 1e-6:
            return None
        each = self.needed(radio) / len(radio.vehicles)
        radios = math.ceil(len(radio.vehicles) / max(1, math.floor(HEADROOM * radio.capacity / each)))
        remedies = [f"spread them over {radios} radios (`control.radios` or --radios)"]
        if self.fastest_rate(radio) >= LEAST_RATE[self.output]:
            remedies.insert(0, f"lower `control.rate` to {self.fastest_rate(radio)} Hz or remove it")
        elif self.output == "full_state" and 2 * self.fastest_rate(radio) >= LEAST_RATE["rates"]:
            remedies.insert(0, "use the `rates` output")
        return (
            f"{radio.name} needs {self.needed(radio):.0f} packets/s for {len(radio.vehicles)} vehicles at "
            f"{self.rate:g} Hz and carries {HEADROOM * radio.capacity:.0f}: {', or '.join(remedies)}"
        )

    @property
    def turn(self) -> float:
        return max((radio.turn for radio in self.radios), default=0.0)


def assign_radios(mission: Mission, *, invent: bool = False) -> Mission:
    """Give every radio URI a definite dongle. With `invent`, for simulated fleets, vehicles without a URI get one."""
    vehicles = list(mission.vehicles)
    if invent:
        nameless = [index for index, vehicle in enumerate(vehicles) if not vehicle.uri]
        first = len({match["dongle"] for vehicle in vehicles if (match := _RADIO.fullmatch(vehicle.uri))})
        for count, index in enumerate(nameless):
            number = first + count % math.ceil(len(nameless) / 6)
            vehicles[index] = vehicles[index].model_copy(
                update={"uri": f"radio://{number}/{number % 126}/2M/{index:010X}"}
            )
    matches = {index: match for index, vehicle in enumerate(vehicles) if (match := _RADIO.fullmatch(vehicle.uri))}
    channels = list(dict.fromkeys(match["channel"] for match in matches.values()))
    for rank, index in enumerate(sorted(matches, key=lambda index: channels.index(matches[index]["channel"]))):
        match = matches[index]
        dongle = channels.index(match["channel"]) if match["dongle"] == "*" else match["dongle"]
        if mission.control.radios:
            dongle = rank * min(mission.control.radios, len(matches)) // len(matches)
        vehicles[index] = vehicles[index].model_copy(
            update={"uri": f"radio://{dongle}/{match['channel']}{match['rest']}"}
        )
    return mission.changed(vehicles=vehicles)


def radio_budget(mission: Mission) -> Budget:
    """For a mission whose radios are assigned. Unless `control.rate` is set, the rate is the most they carry."""
    control, groups = mission.control, dict[str, list[int]]()
    hosts = {name: f" on {node.host}" for node in mission.network.nodes for name in node.vehicles}
    for index, vehicle in enumerate(mission.vehicles if control.output != "wrench" else ()):
        if match := _RADIO.fullmatch(vehicle.uri) or _STAND_IN.fullmatch(vehicle.uri):
            groups.setdefault(f"radio {match['dongle']}{hosts.get(vehicle.name, '')}", []).append(index)
    radios = [
        Radio(name, members, control.radio_capacity if len(members) > 1 else max(LONE_CAPACITY, control.radio_capacity))
        for name, members in groups.items()
    ]
    keep_alives = control.stop_watchdog / KEEP_ALIVE_PERIOD
    fastest = min(map(Budget(radios, control.output, 0.0, keep_alives).planned_rate, radios), default=DEFAULT_RATE)
    return Budget(
        radios, control.output, control.rate or max(LEAST_RATE[control.output], min(DEFAULT_RATE, fastest)), keep_alives
    )


def shared_channels(mission: Mission) -> list[str]:
    """Channels that more than one dongle uses."""
    dongles: dict[str, set[str]] = {}
    for vehicle in mission.vehicles:
        if match := _RADIO.fullmatch(vehicle.uri):
            dongles.setdefault(match["channel"], set()).add(match["dongle"])
    return [channel for channel, users in dongles.items() if len(users) > 1]
