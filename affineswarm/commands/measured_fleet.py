"""Write the positions that `calibrate frame` has measured into a fleet file.

A lab's own fleet file is never overwritten. It is copied, and only the positions in the copy are changed.
"""

from pathlib import Path

from calibration.fleet_copy import Positions, new_fleet, repositioned, without_positions
from calibration.results import as_yaml
from firmware_params.airframe import DEFAULT, shipped
from firmware_params.user_files.file_warnings import add_warning
from firmware_params.user_files.kinds import FileKind, kind_of
from firmware_params.user_files.text import plain, read_text
from firmware_params.user_files.writing import other_names, write_text
from firmware_params.user_files.yamlfile import MAX_BYTES, parse_yaml, read_yaml
from groundstation.mission.fleet import TYPES_FILE, read_fleet
from groundstation.mission.markers import mocap_file_beside
from groundstation.mission.mission import Mission, listed
from swarmbus.errors import InputError


def airframes_of(mission: Mission | None, fleet: Path) -> dict[str, str]:
    """Each vehicle's profile, as far as it is known."""
    if mission:
        return {vehicle.name: vehicle.profile for vehicle in mission.vehicles}
    entries = read_fleet(fleet)[0] if kind_of(fleet) is FileKind.FLEET else []
    return {entry.name: entry.airframe if entry.airframe in shipped() else DEFAULT for entry in entries}


def write_measured_fleet(wanted: Path, positions: Positions, mission: Mission | None) -> Path:
    """Returns the path of the file that was written. That is not `wanted` if `wanted` is the lab's own fleet file."""
    source, holds_a_fleet = mission.fleet_file if mission else None, kind_of(wanted) is FileKind.FLEET
    text, encoding = new_fleet(positions, mission.vehicles if mission else []), "utf-8"
    if (
        source is None
        and holds_a_fleet
        and not _has_only_positions(wanted)
        and not _same_but_for_positions(wanted, text)
    ):
        source = wanted
        _check_names(source, positions)
    if source:
        text, encoding = repositioned(source, positions)
        if holds_a_fleet and wanted.samefile(source):
            wanted = next(other_names(wanted))
            add_warning(f"{source} is left as it is; its copy with the new positions is {wanted}")
        elif holds_a_fleet and not _same_but_for_positions(wanted, text):
            add_warning(f"{wanted} held another fleet, which is kept as {wanted.rename(next(other_names(wanted)))}")
        _warn_of_companion_files(source, wanted, mission)
    write_text(wanted, text, encoding)
    return wanted


def _has_only_positions(fleet: Path) -> bool:
    """Whether this command wrote the file from a CSV file. Such a file has nothing else to lose."""
    data = read_yaml(fleet)
    robots = data.get("robots") if isinstance(data, dict) else None
    bare = isinstance(robots, dict) and without_positions(parse_yaml(new_fleet(dict.fromkeys(robots, ()), []), ""))
    return without_positions(data) == bare and read_text(fleet, MAX_BYTES) == as_yaml(data)


def _same_but_for_positions(fleet: Path, text: str) -> bool:
    return bool(without_positions(read_yaml(fleet)) == without_positions(parse_yaml(plain(text).lstrip("\ufeff"), "")))


def _check_names(fleet: Path, positions: Positions) -> None:
    names = [entry.name for entry in read_fleet(fleet)[0]]
    if not positions.keys() & names:
        raise InputError(
            f"{fleet}: has {listed(names)}, but the recording has {listed(list(positions))}. Rename them, or give "
            "--fleet a new name."
        )
    if unseen := [name for name in names if name not in positions]:
        add_warning(f"the recording lacks {listed(unseen)}, so the copy of {fleet} has the old position for it")
    if unknown := [name for name in positions if name not in names]:
        add_warning(f"{listed(unknown)} was recorded, but is not an enabled vehicle of {fleet}")


def _warn_of_companion_files(source: Path, copy: Path, mission: Mission | None) -> None:
    """The mocap file and the file of vehicle types are found only in the fleet file's folder."""
    if source.resolve().parent == copy.resolve().parent:
        return
    markers = None if mission and mission.mocap.file else mocap_file_beside(source)
    for companion in (markers, source.with_name(TYPES_FILE)):
        if companion and companion.is_file():
            add_warning(f"{copy} needs {companion} beside it. Move it to that folder")
