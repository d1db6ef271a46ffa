"""How each link and dongle did over a flight."""

import math
from dataclasses import dataclass
from typing import Any

from swarmbus.messages import LinkQuality, LinkReport, RadioReport


@dataclass
class _Tally:
    radio: str
    looks: int = 0
    loss: float = 0.0  # summed
    worst_loss: float = 0.0
    silence: float = 0.0
    weak: bool = False


class LinkStatistics:
    def __init__(self, before: dict[str, LinkReport]) -> None:
        """`before` is what preflight was told."""
        self._delays = {name: link.delay for name, link in before.items() if math.isfinite(link.delay)}
        self._links: dict[str, _Tally] = {}
        self._radios: dict[str, RadioReport] = {}
        self._lost: set[str] = set()

    def add(self, radios: list[RadioReport], quality: dict[str, LinkQuality]) -> None:
        self._lost |= {radio.name for radio in radios if radio.was_lost_since(self._radios.get(radio.name, radio))}
        self._radios |= {radio.name: radio for radio in radios}
        for name, link in quality.items():
            tally = self._links.setdefault(name, _Tally(link.radio))
            tally.looks, tally.loss, tally.weak = tally.looks + 1, tally.loss + link.loss, tally.weak or link.weak
            tally.worst_loss, tally.silence = max(tally.worst_loss, link.loss), max(tally.silence, link.silence)

    def summary(self) -> dict[str, Any]:
        """The keys `links` and `radios` of a flight's JSON."""
        links = {
            name: {
                "radio": tally.radio,
                "delay": self._delays.get(name),
                "loss": round(tally.loss / tally.looks, 4),
                "worst_loss": tally.worst_loss,
                "longest_silence": tally.silence,
                "weak": tally.weak,
            }
            for name, tally in self._links.items()
        }
        radios = {
            name: {
                "model": radio.model,
                "capacity": round(radio.capacity) if math.isfinite(radio.capacity) else None,
                "usb_errors": radio.errors,
                "unplugged": name in self._lost,
            }
            for name, radio in sorted(self._radios.items())
        }
        return {"links": links, "radios": radios}


def weak_links(summary: dict[str, Any]) -> dict[str, list[str]]:
    """From a flight's JSON: the vehicles whose links were weak, by radio."""
    weak: dict[str, list[str]] = {}
    for name, link in summary.get("links", {}).items():
        if link["weak"]:
            weak.setdefault(link["radio"], []).append(name)
    return weak
