"""Checks on what each vehicle reports over its link."""

import math

import numpy as np

from firmware_params.parameters import parameter_set
from groundstation.flight.session.preflight.evidence import OK, SKIPPED, CheckResult, VehicleEvidence
from groundstation.mission.mission import listed
from onboard.links.packets import FULL_STATE_RANGE, MANUAL_PROTOCOL, OLDEST_PROTOCOL

# Volts of a battery at rest, unless the fleet file gives its own. They are the defaults of Crazyswarm2's fleet files.
RESTING_WARNING = 3.8
RESTING_CRITICAL = 3.7


def connection(own: VehicleEvidence) -> CheckResult:
    """Check that the vehicle answers, and that no stop has locked it."""
    vehicle, link = own.vehicle, own.link
    if not link.connected:
        problem = link.error or "it was still connecting at the deadline"
        remedy = "" if ". " in problem else f". Switch it on and check its uri, or fly --without {vehicle.name}"
        return CheckResult("fail", "none", problem + remedy)
    if link.locked:
        advice = "a stop has locked its motors. With everyone clear of it, add --reset (a script: reset=True)"
        return CheckResult("fail", "locked", advice)
    return CheckResult("ok", f"{1e3 * link.delay:.0f} ms") if math.isfinite(link.delay) else OK


def _has_firmware(own: VehicleEvidence) -> bool:
    return own.link.connected and own.mission.control.output != "wrench"


def firmware(own: VehicleEvidence) -> CheckResult:
    """Check the protocol version and the self-test."""
    if not _has_firmware(own):
        return SKIPPED
    link = own.link
    if link.protocol < OLDEST_PROTOCOL:
        advice = (
            f"it speaks protocol {link.protocol}, and {OLDEST_PROTOCOL} is the oldest known. Flash 2023.11 or later"
        )
        return CheckResult("fail", str(link.protocol), advice)
    if link.self_test_failed:
        advice = "it failed its self-test. Restart it level and still; cfclient's console says which part fails"
        return CheckResult("fail", "self-test", advice)
    return CheckResult("ok", f"{link.protocol}{' RPYT' if link.protocol < MANUAL_PROTOCOL else ''}")


def parameters(own: VehicleEvidence) -> CheckResult:
    """Check that every firmware parameter was written and read back."""
    if not _has_firmware(own):
        return SKIPPED
    mission, vehicle, link = own.mission, own.vehicle, own.link
    if link.parameter_errors:
        return CheckResult(
            "fail", "", f"{'; '.join(link.parameter_errors)}. Correct the fleet file, or flash stock firmware"
        )
    if mission.control.output == "full_state" and np.abs([mission.room.min, mission.room.max]).max() > FULL_STATE_RANGE:
        return CheckResult(
            "fail", "", f"the room reaches past the full-state packet's ±{FULL_STATE_RANGE:g} m. Use `rates`"
        )
    notes = parameter_set(mission.control.output, vehicle.airframe, vehicle.parameters).overridden
    notes += (
        [f"the firmware has no {listed(link.parameters_absent)}, so none is written"] if link.parameters_absent else []
    )
    return CheckResult("warn", "", "; ".join(notes)) if notes else OK


def battery(own: VehicleEvidence) -> CheckResult:
    """Check the voltage at rest."""
    vehicle, link = own.vehicle, own.link
    if not link.connected or firmware(own).verdict == "fail":
        return SKIPPED
    value = f"{link.battery:.2f} V"
    critical, warning = vehicle.voltage_critical or RESTING_CRITICAL, vehicle.voltage_warning or RESTING_WARNING
    if not link.battery >= critical:
        return CheckResult("fail", value, f"{value} is below the limit of {critical:g} V at rest. Change the battery")
    return (
        CheckResult("ok", value)
        if link.battery >= warning
        else CheckResult("warn", value, f"{value} will not last long")
    )
