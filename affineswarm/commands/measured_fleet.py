"""Where `calibrate frame` puts the positions, so that no lab's fleet file is lost."""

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
    """Returns the file written, which is not `wanted` if that is the fleet being copied."""
    source, taken = mission.fleet_file if mission else None, kind_of(wanted) is FileKind.FLEET
    text, encoding = new_fleet(positions, mission.vehicles if mission else []), "utf-8"
    if source is None and taken and not _is_bare(wanted) and not _same_but_for_positions(wanted, text):
        source = wanted
        _check_names(source, positions)
    if source:
        text, encoding = repositioned(source, positions)
        if taken and wanted.samefile(source):
            wanted = next(other_names(wanted))
            add_warning(f"{source} is left as it is; its copy with the new positions is {wanted}")
        elif taken and not _same_but_for_positions(wanted, text):
            add_warning(f"{wanted} held another fleet, which is kept as {wanted.rename(next(other_names(wanted)))}")
        _name_companions(source, wanted, mission)
    write_text(wanted, text, encoding)
    return wanted


def _is_bare(fleet: Path) -> bool:
    """As a CSV alone gives it: names and positions, which is all that the new one replaces."""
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
            f"{fleet}: has {listed(names)}, but the recording has {listed(list(positions))}. Name them alike, or give "
            "--fleet a new name."
        )
    if unseen := [name for name in names if name not in positions]:
        add_warning(f"the recording lacks {listed(unseen)}, so the copy of {fleet} has the old position for it")
    if strangers := [name for name in positions if name not in names]:
        add_warning(f"{listed(strangers)} was recorded, but is no enabled vehicle of {fleet}")


def _name_companions(source: Path, copy: Path, mission: Mission | None) -> None:
    """They are found only beside the fleet file."""
    if source.resolve().parent == copy.resolve().parent:
        return
    markers = None if mission and mission.mocap.file else mocap_file_beside(source)
    for companion in (markers, source.with_name(TYPES_FILE)):
        if companion and companion.is_file():
            add_warning(f"{copy} needs {companion} beside it. Move it to that folder")
