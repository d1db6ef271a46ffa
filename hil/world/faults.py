"""The faults that can be injected, and their written form KIND[:VEHICLES]@T[+SECONDS]."""

import math
import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

from groundstation.mission.mission import Mission, listed
from swarmbus.errors import InputError
from swarmbus.messages import OrderKind, Triple

VEHICLE_KINDS = ("occlude", "swap", "gust", "motor", "battery", "link-loss", "freeze", "flip", "jump", "crossed")
DONGLE_KINDS = ("usb-error", "unplug")  # they affect every vehicle on the dongle of the vehicle that is named
RADIO_KINDS = ("lossy", *DONGLE_KINDS)
SWARM_KINDS = ("mocap-loss", "ground-loss", "abort", "stop", "hold")
MARKER_KINDS = ("ghost", "turned")
KINDS = VEHICLE_KINDS + RADIO_KINDS + MARKER_KINDS + SWARM_KINDS + ("walk",)
PAIR_KINDS = ("swap", "crossed")
# These values define the faults, as docs/commands.md describes them.
GUST = 1.0  # m/s² sideways, which is ten times the lab's own air currents
_DEFAULT_SECONDS = {"gust": 1.0, "usb-error": 0.01}  # the other kinds last to the end of the flight
GHOST = 0.25  # m from where the vehicle was, which is nearer to it than to any neighbour
TURNED = 90.0  # degrees, unless others are given in place of the seconds
MAX_HOLD = 30.0  # s after which a `hold` without an end becomes a landing, so that the simulation ends
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE]-?\d+)?"
_FORM = re.compile(rf"(?P<kind>[A-Za-z_-]+)(?::(?P<names>.+))?@(?P<start>-?{_NUMBER})(?:\+(?P<length>{_NUMBER}))?")


@dataclass(frozen=True)
class Fault:
    kind: str
    vehicles: tuple[int, ...]
    start: float  # the t at which it begins
    length: float | None = None  # None means to the end of the flight
    other: str = ""  # the person or prop that it is about, in place of vehicles
    to: Triple | None = None  # where that person walks to

    @property
    def end(self) -> float:
        return math.inf if self.length is None else self.start + self.length

    def text(self, names: list[str]) -> str:
        who = ":" + ",".join(names[index] for index in self.vehicles) if self.vehicles else ""
        who, to = f":{self.other}" if self.other else who, "=" + ",".join(map(str, self.to)) if self.to else ""
        return f"{self.kind}{who}@{self.start:g}{'' if self.length is None else f'+{self.length:g}'}{to}"

    def acts_at(self, t: float) -> bool:
        from_before_preflight = self.kind == "lossy" and self.start == 0 and self.length is None
        return from_before_preflight or self.start - 1e-9 <= t < self.end - 1e-9


def parse_faults(texts: Iterable[str], mission: Mission) -> tuple[Fault, ...]:
    others = [other.name for other in mission.tracked_others]
    return tuple(_person_fault(text, others) or parse_fault(text, mission.names) for text in texts)


def _person_fault(text: str, others: list[str]) -> Fault | None:
    """Parse `walk:NAME@T+SECONDS=X,Y,Z` or the occlusion of a person or a prop. Any other text gives None."""
    form, walks, to = text.strip().rpartition("=") if "=" in text.rpartition("@")[2] else (text.strip(), "", "")
    match = _FORM.fullmatch(form)
    kind, name = (match["kind"].lower(), match["names"]) if match else ("", "")
    if not (kind == "walk" or (kind == "occlude" and name in others and not walks)):
        return None
    assert match is not None
    if name not in others:
        raise InputError(
            f"--fault {text}: {name} is no tracked person or prop. List it under `others`, and set `safety.keep_away`."
        )
    start, length = float(match["start"]), float(match["length"]) if match["length"] else None
    if kind == "occlude":
        return Fault(kind, (), start, length, name)
    if not (length and re.fullmatch(rf"(-?{_NUMBER},){{2}}-?{_NUMBER}", to.replace(" ", ""))):
        raise InputError(f"--fault {text}: is not walk:NAME@T+SECONDS=X,Y,Z. Write it like walk:{name}@8+3=1,0.5,0.")
    x, y, z = map(float, to.split(","))
    return Fault(kind, (), start, length, name, (x, y, z))


def parse_fault(text: str, names: list[str]) -> Fault:
    match = _FORM.fullmatch(text.strip())
    if match is None or not math.isfinite(float(match["start"]) + float(match["length"] or 0)):
        raise InputError(f"--fault {text}: is not KIND[:VEHICLES]@T[+SECONDS]. Write it like occlude:{names[0]}@8+2.")
    kind, given = match["kind"].lower().replace("_", "-"), match["names"] or ""
    chosen = [given] if given in names else [name.strip() for name in given.split(",") if name.strip()]
    if kind not in KINDS:
        raise InputError(f"--fault {text}: there is no kind '{kind}'. Use one of {', '.join(KINDS)}.")
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(f"--fault {text}: there is no vehicle {listed(unknown)}. Use {listed(names)}.")
    if kind in SWARM_KINDS and chosen and kind != "ground-loss":  # that can also cut off the nodes of some vehicles
        raise InputError(f"--fault {text}: {kind} affects the whole swarm. Write {kind}@{match['start']}.")
    if kind in PAIR_KINDS and (len(chosen) != 2 or chosen[0] == chosen[1]):
        raise InputError(f"--fault {text}: {kind} needs two different vehicles. Write {kind}:A,B@{match['start']}.")
    length = float(match["length"]) if match["length"] else _DEFAULT_SECONDS.get(kind)
    vehicles = tuple(names.index(name) for name in chosen or (() if kind in SWARM_KINDS else names))
    return Fault(kind, vehicles, float(match["start"]), length)


def on_dongles(faults: Iterable[Fault], dongles: list[list[int]]) -> tuple[Fault, ...]:
    """The same faults, with each fault of a dongle naming all the vehicles on that dongle."""

    def on_same_dongles(named: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted(set(named).union(*(each for each in dongles if set(each) & set(named)))))

    return tuple(replace(f, vehicles=on_same_dongles(f.vehicles)) if f.kind in DONGLE_KINDS else f for f in faults)


def operator_orders(faults: Iterable[Fault]) -> deque[tuple[float, OrderKind]]:
    """The faults that are an operator's orders, in order of time."""
    orders: list[tuple[float, OrderKind]] = []
    for fault in faults:
        if fault.kind == "hold":
            release: tuple[float, OrderKind] = (
                (fault.start + MAX_HOLD, "land") if fault.length is None else (fault.end, "resume")
            )
            orders += [(fault.start, "hold"), release]
        elif fault.kind in ("abort", "stop"):
            orders.append((fault.start, "land" if fault.kind == "abort" else "stop"))
    return deque(sorted(orders))
