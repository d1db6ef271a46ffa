"""Checks on each dongle, and on how well each link works."""

import math

from groundstation.downlink import downlink
from groundstation.flight.radio_assignment import MIN_CHANNEL_GAP
from groundstation.flight.radio_budget import MIN_LOOP_RATE, Radio
from groundstation.flight.session.preflight.evidence import OK, SKIPPED, CheckResult, VehicleEvidence
from groundstation.mission.mission import listed
from swarmbus.messages import WEAK_LOSS

POOR_LOSS = 0.25  # the share of unacknowledged packets that gives a warning. The worst supported lab has 0.19
MAX_EXTRA_DELAY = 0.04  # s by which a link may be slower than its profile says. The gains allow for that much


def _radio_of(own: VehicleEvidence) -> Radio | None:
    return next((radio for radio in own.fleet.budget.radios if own.index in radio.vehicles), None)


def signal(own: VehicleEvidence) -> CheckResult:
    """Check the share of lost packets and the delay of one vehicle's link."""
    link, radio = own.link, _radio_of(own)
    if not link.connected or not math.isfinite(link.loss) or radio is None:
        return SKIPPED
    value, remedy = f"{link.loss:.0%} lost", "Check its antenna and cable, move it closer, or change its channel"
    slowest = own.vehicle.airframe.latency - own.mission.mocap.latency + MAX_EXTRA_DELAY
    faults = [f"over {WEAK_LOSS:.0%} of packets are lost"] * (link.loss > WEAK_LOSS)
    faults += [f"they take over {1e3 * slowest:.0f} ms"] * (link.delay > slowest)
    if faults:
        return CheckResult("fail", value, f"the link through {radio.name} is weak: {', and '.join(faults)}. {remedy}")
    if link.loss > POOR_LOSS:
        return CheckResult(
            "warn", value, f"the link through {radio.name} loses over {POOR_LOSS:.0%} of packets. {remedy}"
        )
    return CheckResult("ok", value)


def _drawbacks(radio: Radio) -> list[str]:
    addresses, notes = radio.slot_table.addresses, []
    if radio.overlaps:
        notes.append(
            f"{radio.name} is on a channel near that of {listed(radio.overlaps)}, and their packets will collide; keep "
            f"dongles {MIN_CHANNEL_GAP} or more channels apart"
        )
    if not radio.slot_table.inline and len(addresses) > 1:
        notes.append(
            f"{radio.name} is not in inline mode, which carries three times as much; it takes a Crazyradio 2.0 with "
            "firmware 5.1 or later, at 2M"
        )
        if len({address.channel for address in addresses}) > 1:
            notes.append("it loses more time changing channel; give its vehicles one channel")
    if any(address.rate < 2 for address in addresses):
        notes.append(f"{radio.name} carries less below 2M; set its vehicles and their uris to 2M")
    return notes


def load(own: VehicleEvidence) -> CheckResult:
    """Check that the vehicle's dongle can carry the loop rate, and that this rate is high enough."""
    budget, radio = own.fleet.budget, _radio_of(own)
    value, least = f"{budget.rate:g} Hz", MIN_LOOP_RATE[budget.output]
    if radio and (overload := budget.overload(radio)):
        return CheckResult("fail", value, overload)
    if budget.rate < least:
        return CheckResult(
            "fail", value, f"the `{budget.output}` output needs at least {least:g} Hz. Raise `control.rate`"
        )
    notes = _drawbacks(radio) if radio else []
    return CheckResult("warn", value, "; ".join(notes)) if notes else CheckResult("ok", value)


def logging(own: VehicleEvidence) -> CheckResult:
    """Warn if the firmware cannot log all that the fleet file asks for."""
    if not own.vehicle.logging:
        return SKIPPED
    if own.mission.control.output == "wrench":
        return CheckResult(
            "warn", "", "`firmware_logging` needs Crazyflie firmware, which the `wrench` output does not use"
        )
    notes = downlink(own.vehicle, own.fleet.budget.rate).notes
    notes += [f"the firmware has no {listed(own.link.logs_absent)} to log"] if own.link.logs_absent else []
    return CheckResult("warn", "", "; ".join(notes)) if notes else OK
