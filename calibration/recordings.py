"""Read each vehicle's poses and thrust commands from one of our flight logs, or from a CSV file of a flight."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.tables import COUNTS, LENGTH, NEWTONS, PLAIN, TIME, read_table
from firmware_params.airframe import FULL_SCALE, Airframe, load_profile
from groundstation.log.reader import read_log
from swarmbus.arrays import Array
from swarmbus.errors import InputError
from swarmbus.layouts import Mode

MAX_ROW_INTERVAL = 0.3  # s. No usable recording is this slow, so its times are probably not in seconds.
MAX_HEIGHT = 20.0  # m. No indoor flight is this high, so its positions are probably not in metres.
# Logs without `radio_waits` come from a release in which a setpoint waited for this fraction of a radio cycle on
# average.
OLD_RADIO_WAIT = 0.7
# Rows that are typically more than this many control periods apart show that at least every other tick is missing.
MAX_TICKS_PER_ROW = 1.5
# Two rows whose poses were stamped less than this apart hold the same mocap frame. No stream is that fast.
SAME_FRAME_TIME = 1e-3  # s


@dataclass(frozen=True)
class Recording:
    """What one vehicle was commanded and how it moved."""

    name: str
    airframe: Airframe  # the values that the flight assumed
    pose_times: Array  # s
    poses: Array  # [sample, 7]: the position and an xyzw quaternion
    command_times: Array  # s
    thrusts: Array  # N, on the airframe's thrust scale
    floor: float  # m, the height of the floor
    unobserved_latency: float | None  # s to add to the fitted delay to get the total latency; None if that is unknown
    zero_order_hold: bool  # whether each command held until the next; if not, they sample a continuous command


def read_recordings(path: Path, base: str | None) -> tuple[list[Recording], str]:
    """Return a recording for each vehicle in a log or CSV file, and the profile that the new profile should refine."""
    try:
        with path.open("rb") as file:
            is_log = file.read(5) == b"\x89MCAP"
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    return _from_log(path, base) if is_log else _from_csv(path, base or "cf21")


def _from_log(path: Path, base: str | None) -> tuple[list[Recording], str]:
    log = read_log(path)
    mission, recordings = log.mission, []
    if log.header["control"]["output"] == "full_state":
        raise InputError(
            f"{path}: was flown with `full_state`, where the firmware chooses the thrust. Fly it with `rates`."
        )
    if len(profiles := {vehicle.profile for vehicle in mission.vehicles}) > 1 and base is None:
        raise InputError(f"{path}: mixes the airframes {', '.join(sorted(profiles))}. Fly each kind by itself.")
    settings = log.header["settings"]
    waits = settings.get("radio_waits") or [OLD_RADIO_WAIT * settings.get("radio_turn", 0.0)] * len(mission.vehicles)
    for vehicle, times, rows, wait in zip(mission.vehicles, log.tracks.times, log.tracks.rows, waits, strict=True):
        unobserved = log.header["control"]["mocap_latency"] - wait
        if len(times) > 1 and np.median(np.diff(times)) > MAX_TICKS_PER_ROW / log.header["control"]["rate"]:
            raise InputError(
                f"{path}: does not hold every tick. Simulate it again with --csv and --csv-rate at the loop's rate."
            )
        stamps = times - rows["pose_age"]
        fresh = (np.diff(stamps, prepend=-np.inf) > SAME_FRAME_TIME) & (rows["mode"] == Mode.FLYING)
        poses = np.hstack([rows["measured"], rows["attitude"]]).astype(float)[fresh]
        thrusts = rows["thrust"].astype(float)
        recordings.append(
            Recording(
                vehicle.name,
                vehicle.airframe,
                stamps[fresh],
                poses,
                times,
                thrusts,
                mission.floor,
                unobserved,
                zero_order_hold=True,
            )
        )
    return recordings, base or profiles.pop()


def _from_csv(path: Path, base: str) -> tuple[list[Recording], str]:
    table, profile = read_table(path, "qw"), load_profile(base)
    columns = [
        table.numbers(table.column("t", "time"), TIME),
        *(table.numbers(table.column(f"p{axis}", axis), LENGTH) for axis in "xyz"),
        *(table.numbers(table.column(f"q{axis}"), PLAIN) for axis in "xyzw"),
    ]
    command = table.column("thrust", "pid_controller_cmd_thrust", "cmd_thrust")
    heading, unit = table.headings[command]
    in_newtons = unit in NEWTONS if unit else heading == "thrust"
    data = np.column_stack([*columns, table.numbers(command, NEWTONS | COUNTS)])
    vehicle_names = np.array(table.texts(column) if (column := table.find("vehicle")) is not None else [""] * len(data))
    recordings = []
    for name in dict.fromkeys(vehicle_names.tolist()):
        samples, airframe = data[(vehicle_names == name) & np.isfinite(data).all(axis=1)], profile.airframe(name)
        samples = samples[np.unique(samples[:, 0], return_index=True)[1]]
        t, floor = samples[:, 0] - samples[:1, 0], min(samples[:, 3].min(initial=0.0), 0.0)
        _check_scales(path, t, samples[:, 3])
        thrusts = samples[:, 8] * (1.0 if in_newtons else 4 * airframe.max_thrust / FULL_SCALE)
        recordings.append(Recording(name, airframe, t, samples[:, 1:8], t, thrusts, floor, None, zero_order_hold=False))
    return recordings, profile.source


def _check_scales(path: Path, times: Array, heights: Array) -> None:
    """Refuse times or heights in the wrong unit. The fit would fail on them too, but it would blame the flight."""
    if len(times) > 1 and (step := float(np.median(np.diff(times)))) > MAX_ROW_INTERVAL:
        raise InputError(
            f"{path}: its rows are {step:g} s apart, past the limit of {MAX_ROW_INTERVAL} s. If that is not in "
            "seconds, give the unit in the header, as t[ms]."
        )
    if (highest := heights.max(initial=0.0)) > MAX_HEIGHT:
        raise InputError(
            f"{path}: z reaches {highest:g} m, past the limit of {MAX_HEIGHT:g} m. If that is not in metres, give the "
            "unit in each position's header, as z[mm]."
        )
