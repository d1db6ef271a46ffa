"""The firmware's tables are read once, and kept."""

import os
from pathlib import Path

from tests.onboard.links.virtual_lab import SHORT_TABLES, VirtualLab


def test_tables_are_read_once_for_all_vehicles_and_later_only_what_is_needed_is_asked_for(monkeypatch):
    monkeypatch.setenv("AFFINESWARM_STATE", str(Path("fresh").resolve()))
    lab, ports = VirtualLab(count=3, loss=0.1), []
    for firmware in lab.firmwares:
        firmware.receive = lambda packet, now, own=firmware.receive: ports.append(packet[0] >> 4) or own(packet, now)
    for entries in (sum(len(table.names) for table in SHORT_TABLES.values()), 0):
        ports.clear()
        with lab.connected() as links:
            assert [report.connected for report in links.reports()] == [True] * 3
            assert entries < sum(port in (2, 5) for port in ports) <= entries + 3 * 30  # parameters and logging
    assert len(os.listdir("fresh/tables")) == 2
