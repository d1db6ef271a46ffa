"""A vehicle's poses and thrust commands, from one of our logs or from a flight CSV."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.tables import COUNTS, LENGTH, NEWTONS, PLAIN, TIME, read_table
from firmware_params.airframe import FULL_SCALE, Airframe, load_profile
from groundstation.log.reader import read_log
from swarmbus.arrays import Array
from swarmbus.errors import InputError
from swarmbus.layouts import Mode

LONGEST_STEP, HIGHEST = 0.3, 20.0  # s and m


@dataclass(frozen=True)
class Recording:
    name: str
    airframe: Airframe  # as the flight assumed it
    pose_times: Array
    poses: Array
    command_times: Array
    thrusts: Array  # N, on the airframe's scale
    floor: float
    hidden_latency: float | None  # what to add to the delay seen here to get the total; None if that is unknown
    held: bool  # each command stood until the next; else they are samples of a continuous one


def read_recordings(path: Path, base: str | None) -> tuple[list[Recording], str]:
    """Also the profile that the new one should refine."""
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
    # A log without `radio_waits` is of a release in which a setpoint waited 0.7 of a turn on average.
    waits = settings.get("radio_waits") or [0.7 * settings.get("radio_turn", 0.0)] * len(mission.vehicles)
    for vehicle, times, rows, wait in zip(mission.vehicles, log.tracks.times, log.tracks.rows, waits, strict=True):
        hidden = log.header["control"]["mocap_latency"] - wait
        if len(times) > 1 and np.median(np.diff(times)) > 1.5 / log.header["control"]["rate"]:
            raise InputError(
                f"{path}: does not hold every tick. Simulate it again with --csv and --csv-rate at the loop's rate."
            )
        stamps = times - rows["pose_age"]
        fresh = (np.diff(stamps, prepend=-np.inf) > 1e-3) & (rows["mode"] == Mode.FLYING)
        poses = np.hstack([rows["measured"], rows["attitude"]]).astype(float)[fresh]
        thrusts = rows["thrust"].astype(float)
        recordings.append(
            Recording(vehicle.name, vehicle.airframe, stamps[fresh], poses, times, thrusts, mission.floor, hidden, True)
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
    owners = np.array(table.texts(column) if (column := table.find("vehicle")) is not None else [""] * len(data))
    recordings = []
    for name in dict.fromkeys(owners.tolist()):
        own, airframe = data[(owners == name) & np.isfinite(data).all(axis=1)], profile.airframe(name)
        own = own[np.unique(own[:, 0], return_index=True)[1]]
        t, floor = own[:, 0] - own[:1, 0], min(own[:, 3].min(initial=0.0), 0.0)
        _check_scales(path, t, own[:, 3])
        thrusts = own[:, 8] * (1.0 if in_newtons else 4 * airframe.max_thrust / FULL_SCALE)
        recordings.append(Recording(name, airframe, t, own[:, 1:8], t, thrusts, floor, None, False))
    return recordings, profile.source


def _check_scales(path: Path, times: Array, heights: Array) -> None:
    """The fit would fail on these too, but would blame the flight."""
    if len(times) > 1 and (step := float(np.median(np.diff(times)))) > LONGEST_STEP:
        raise InputError(
            f"{path}: its rows are {step:g} s apart, past the limit of {LONGEST_STEP} s. If that is not in seconds, "
            "give the unit in the header, as t[ms]."
        )
    if (highest := heights.max(initial=0.0)) > HIGHEST:
        raise InputError(
            f"{path}: z reaches {highest:g} m, past the limit of {HIGHEST:g} m. If that is not in metres, give the "
            "unit in each position's header, as z[mm]."
        )
