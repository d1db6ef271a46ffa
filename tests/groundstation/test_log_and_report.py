import csv
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest
from mcap.reader import make_reader

import affineswarm
from groundstation.log.reader import read_log
from groundstation.log.writer import LogWriter
from groundstation.mission.load import load_mission
from groundstation.report import reports, tables
from groundstation.settings import control_settings
from swarmbus.errors import InputError
from swarmbus.messages import Trace
from tests.support import hop_plan, mission_data, vehicles, write_mission

NASTY = ["</script><img src=x onerror=alert(1)>", "=cmd|' /C calc'!A0", '[bold red]a,"b"[/]', "$title ${x}"]


def test_a_log_is_plain_mcap_and_holds_its_mission_and_settings():
    result = affineswarm.simulate(write_mission(), seed=7, faults=["abort@3"], log="flight.mcap")
    with Path("flight.mcap").open("rb") as file:
        assert {channel.topic for _, channel, _ in make_reader(file).iter_messages()} >= {
            "/flight",
            "/trace",
            "/truth",
            "/event",
            "/result",
        }
    log = read_log(Path("flight.mcap"))
    assert (log.mission.text, log.header["settings"]["seed"], log.header["control"]["rate"]) == (
        Path("mission.yaml").read_text(),
        7,
        100,
    )
    assert (log.events, log.summary["max_deviation"]) == (result.events, result.max_deviation)


@pytest.mark.parametrize("share", [0.5, 0.75, 0.9999])
@pytest.mark.slow
def test_a_log_cut_off_anywhere_opens_with_what_came_before(share):
    affineswarm.simulate(affineswarm.plan(write_mission(goals=[{"center": [1, 0, 1], "hold": 40}])), log="flight.mcap")
    data, whole = Path("flight.mcap").read_bytes(), read_log(Path("flight.mcap")).tracks.duration
    Path("cut.mcap").write_bytes(data[: int(share * len(data))])
    log = read_log(Path("cut.mcap"))
    assert log.tracks.duration >= share * whole - 13  # a simulation writes in batches of 12.5 s
    reports.write_report(log, Path("cut.html"))
    assert ("Cut short" in Path("cut.html").read_text()) == (share < 0.9)


@pytest.mark.parametrize("data", [b"", b"version: 1", b"\x89MCAP0\r\n" + b"\xff" * 99])
def test_what_is_no_log_is_refused(data):
    Path("x.mcap").write_bytes(data)
    with pytest.raises(InputError, match="is not an affineswarm flight log"):
        read_log(Path("x.mcap"))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_a_full_disk_is_reported_and_never_raises_or_blocks():
    with LogWriter(Path("/dev/full"), hop_plan(), control_settings(hop_plan().mission), "bench", {}) as log:
        for _ in range(20_000):
            log.write(Trace([0], bytes(8), bytes(80)))
    assert "No space left" in log.error


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)


def test_names_stay_text_in_the_report_the_picture_and_the_csv():
    fleet = [vehicle | {"name": name} for vehicle, name in zip(mission_data()["vehicles"], NASTY, strict=True)]
    plan = affineswarm.plan(write_mission("a<b>&.yaml", vehicles=fleet))
    affineswarm.simulate(plan, faults=[f"battery:{NASTY[0]}@1"], log="flight.mcap")
    log = read_log(Path("flight.mcap"))
    reports.write_report(log, Path("report.html"))
    page = Page(Path("report.html"))
    assert NASTY[0] in page.text
    assert [tag for tag, _ in page.tags].count("script") == 3
    assert not [
        attributes for _, attributes in page.tags if "src" in attributes or re.match("http", attributes.get("href", ""))
    ]
    assert "<img" not in json.dumps(json.loads(next(text for text in page.text if text.startswith('{"figures"'))))
    assert "a<b>&" in "".join(ElementTree.fromstring(reports.plan_picture(plan)).itertext())

    tables.write_flight_csv(Path("flight.csv"), NASTY, log.tracks, 1.0)
    with Path("flight.csv").open() as file:
        assert [row["vehicle"] for row in csv.DictReader(file)][:4] == [NASTY[0], f"'{NASTY[1]}", *NASTY[2:]]


@pytest.mark.parametrize("count", [1, 2, 16])
def test_a_report_has_every_section_for_any_fleet(count):
    loaded = load_mission(write_mission(vehicles=vehicles(*[(k % 4 / 2, k // 4 / 2) for k in range(count)])))
    affineswarm.simulate(loaded, log="flight.mcap")
    reports.write_report(read_log(Path("flight.mcap")), Path("report.html"))
    text = Page(Path("report.html")).text
    assert {
        "Deviation from the reference",
        "Thrust",
        "Roll",
        "Pitch",
        "Communication graph",
        "Events",
        "Certificate",
    } <= set(text)
    assert ({"Least separation", "Eigenvalues of the deformation, in transit"} <= set(text)) == (count > 1)
    assert "Completed. Every vehicle stayed within δ = 10 cm, with no collision. Simulated." in text
