"""Statistics on each radio link and each dongle over one flight."""

import math
from dataclasses import dataclass
from typing import Any

from swarmbus.messages import LinkQuality, LinkReport, RadioReport


@dataclass
class _LinkTotals:
    radio: str
    samples: int = 0
    loss: float = 0.0  # the sum over the samples
    worst_loss: float = 0.0
    silence: float = 0.0
    weak: bool = False


class LinkStatistics:
    def __init__(self, before: dict[str, LinkReport]) -> None:
        """`before` has the reports that preflight saw."""
        self._delays = {name: link.delay for name, link in before.items() if math.isfinite(link.delay)}
        self._links: dict[str, _LinkTotals] = {}
        self._radios: dict[str, RadioReport] = {}
        self._lost: set[str] = set()

    def add(self, radios: list[RadioReport], quality: dict[str, LinkQuality]) -> None:
        self._lost |= {radio.name for radio in radios if radio.was_lost_since(self._radios.get(radio.name, radio))}
        self._radios |= {radio.name: radio for radio in radios}
        for name, link in quality.items():
            totals = self._links.get(name) or self._links.setdefault(name, _LinkTotals(link.radio))
            totals.samples, totals.loss, totals.weak = (
                totals.samples + 1,
                totals.loss + link.loss,
                totals.weak or link.weak,
            )
            totals.worst_loss, totals.silence = max(totals.worst_loss, link.loss), max(totals.silence, link.silence)

    def summary(self) -> dict[str, Any]:
        """The keys `links` and `radios` of a flight's JSON."""
        links = {
            name: {
                "radio": totals.radio,
                "delay": self._delays.get(name),
                "loss": round(totals.loss / totals.samples, 4),
                "worst_loss": totals.worst_loss,
                "longest_silence": totals.silence,
                "weak": totals.weak,
            }
            for name, totals in self._links.items()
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
    """The vehicles whose links were weak, by dongle, from a flight's JSON summary."""
    weak: dict[str, list[str]] = {}
    for name, link in summary.get("links", {}).items():
        if link["weak"]:
            weak.setdefault(link["radio"], []).append(name)
    return weak
