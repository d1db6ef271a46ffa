import csv
import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import affineswarm
from groundstation.log.reader import read_log
from groundstation.mission.load import load_mission
from groundstation.report import reports, tables
from swarmbus.messages import Event
from tests.support import ROOT, mission_data, vehicles, write_mission

NASTY = ["</script><img src=x onerror=alert(1)>", "=cmd|' /C calc'!A0", '[bold red]a,"b"[/]', "$title ${x}"]


class ParsedPage(HTMLParser):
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
    page = ParsedPage(Path("report.html"))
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
    text = ParsedPage(Path("report.html")).text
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


def test_a_traceback_is_shown_once_and_as_text():
    traceback = f"Traceback (most recent call last):\nKeyError: {NASTY[0]}\n"
    events = [Event(1.0, name, "internal_error", "land", traceback=traceback) for name in ("cf1", "cf2")]
    log = read_log(ROOT / "tests/affineswarm/released/0.2.0/flight.mcap")
    reports.write_report(replace(log, events=events), Path("report.html"))
    page = ParsedPage(Path("report.html"))
    assert page.text.count(traceback) == 1 and "img" not in [tag for tag, _ in page.tags]
    assert any(re.fullmatch(r"Traceback of internal_error at 1.00 s \(cf1.*cf2\)", text) for text in page.text)
