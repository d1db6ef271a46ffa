from pathlib import Path

import pytest

from firmware_params.airframe import load_profile, shipped
from firmware_params.parameters import parameter_set
from firmware_params.user_files import yamlfile
from swarmbus.errors import InputError


def read(data):
    Path("file.yaml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return yamlfile.read_yaml(Path("file.yaml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_way_of_saving_gives_the_same_values(encoding, newline):
    text = "# 45° off\nname: Zoë\nsmall: 1e-3\nid: 010\nanswer: no\nratio: 1:30\n".replace("\n", newline)
    assert read(text.encode(encoding)) == {"name": "Zoë", "small": 0.001, "id": 10, "answer": "no", "ratio": "1:30"}


def test_anchors_and_merges_work():
    assert read("a: &a {x: 1, y: 2}\nb: &b {<<: *a, y: 3}\nc: {<<: *b}")["c"] == {"x": 1, "y": 3}


BOMB = "a: &a [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n" for old, new in zip("abcdefghi", "bcdefghij", strict=True)
)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a: 1\nb: 2\na: 3", r"line 3: the key 'a' is repeated \(first on line 1\)"),
        ("a:\n\tb: 1", "line 2.*not tabs"),
        ("[" * 100_000, "limit of 20 levels"),
        (BOMB, "limit of 300,000 values"),
        ("a: &a [*a]", "limit of 300,000 values"),
        ("#" * (5 << 20), "limit of 4 MB"),
        ("a: !!python/object/apply:os.getcwd []", "line 1"),
        (b"\x89PNG\x00\x01\x02", "not a text file"),
    ],
    ids=["repeated", "tab", "deep", "aliases", "circular", "large", "tagged", "binary"],
)
def test_bad_files_are_refused_with_the_cause(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_profile_refines_its_base_for_all_and_by_name():
    Path("lab.yaml").write_text("version: 1\nbase: cf21bl\nall: {Latency: 3e-2}\nvehicles: {cf2: {mass: 0.05}}")
    profile = load_profile("lab.yaml")
    assert (profile.airframe("cf1").mass, profile.airframe("cf2").mass) == (0.0434, 0.05)
    assert profile.airframe("cf2").latency == 0.03
    assert {"cf21", "cf21plus", "cf21bl"} <= set(shipped())
    assert [load_profile(name).airframe().needs_arming for name in ("cf21plus", "cf21bl")] == [False, True]


@pytest.mark.parametrize(
    ("text", "message"), [("base: lab.yaml", "circle"), ("base: cf21\nall: {mas: 1}", "Did you mean 'mass'")]
)
def test_a_bad_profile_is_refused(text, message):
    Path("lab.yaml").write_text(f"version: 1\n{text}")
    with pytest.raises(InputError, match=message):
        load_profile("lab.yaml").airframe()


def test_a_fleets_parameters_are_honoured_unless_they_conflict_with_the_output():
    fleet = {"stabilizer.controller": 2, "locSrv.extPosStdDev": 0.002, "ring.effect": 7}
    rates = parameter_set("rates", load_profile("cf21").airframe(), fleet)
    assert rates.values["stabilizer.controller"] == 1
    assert rates.from_fleet == {"locSrv.extPosStdDev": 0.002, "ring.effect": 7}
    assert ["stabilizer.controller = 2" in warning for warning in rates.overridden] == [True]
    full_state = parameter_set("full_state", load_profile("cf21bl").airframe(), fleet)
    assert (full_state.values["locSrv.extPosStdDev"], full_state.overridden) == (0.002, [])
    assert full_state.values["ctrlMel.massThrust"] == pytest.approx(81920, abs=2)
