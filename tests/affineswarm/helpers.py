"""Files and helpers that the tests of the commands and of the Python API share."""

import contextlib
import csv
import os
from pathlib import Path

import psutil

from tests.support import (
    ROOT,
)

RELEASED = ROOT / "tests/affineswarm/released"
FLEET = """\
fileversion: 3
robots:
  cf1: {enabled: true, uri: radio://0/80/2M/E7E7E7E701, initial_position: [0, 0, 0], type: cf21bl}  # the new one
  cf2:
      enabled: True
      uri: 'radio://0/80/2M/E7E7E7E702'
      initial_position: [0, 1, 0]
      type: cf21
  # cf3 is in for repair
  cf3: {enabled: false, uri: radio://0/80/2M/E7E7E7E703, initial_position: [1, 1, 0], type: cf21bl}
robot_types:
  cf21: {motion_capture: {tracking: vendor}}
  cf21bl:
    battery: {voltage_warning: 3.9, voltage_critical: 3.8}
all: {firmware_params: {locSrv: {extPosStdDev: 1e-3}}}
"""
UNMEASURED = FLEET.replace("[0, 1, 0]", "[0, 0, 0]")
MEASURED_POSES = "vehicle,x,y,z,qx,qy,qz,qw\n" + "cf1,0.25,0,0.04,0,0,0,1\ncf2,1.25,0.5,0.04,0,0,0,1\n" * 12


def csv_rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def alive(processes):
    with contextlib.suppress(psutil.NoSuchProcess):
        return [process for process in processes if process.is_running() and process.status() != psutil.STATUS_ZOMBIE]
    return alive(processes)


def full_pipe():
    """The two ends of a pipe that nobody reads, as after Ctrl-S or behind a pager. The next write to it blocks."""
    reader, writer = os.pipe()
    fill(writer)
    return reader, writer


def fill(writer):
    os.set_blocking(writer, False)
    for size in (4096, 1):
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(writer, b"\n" * size)
    os.set_blocking(writer, True)
