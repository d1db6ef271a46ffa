from pathlib import Path

import pytest

from firmware_params.airframe import load_profile, shipped
from swarmbus.errors import InputError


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
