"""The README's script and the shipped ones. tests/affineswarm/runtime/test_real_time.py flies a script on the bench."""

import re
from pathlib import Path

import pytest

from affineswarm.examples import follow_wand, scripted_flight
from tests.support import ROOT


def test_the_readmes_script_completes(capsys):
    script = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    assert len(script.splitlines()) <= 12 and script.count('where="simulation"') == 1
    exec(script.replace('"affineswarm/', f'"{ROOT}/affineswarm/'), {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("completed") and not Path("flights").exists()


def test_the_scripted_flight(capsys):
    result = scripted_flight.fly()
    assert (result.outcome, result.collisions) == ("completed", 0)
    assert [goal["taken"] for goal in result.summary()["goals"]] == [True, False, True]
    assert "obstacles[1]" in capsys.readouterr().out


@pytest.mark.slow
def test_the_swarm_follows_a_wand_past_a_pillar():
    result = follow_wand.fly()
    taken = [goal["center"] for goal in result.summary()["goals"] if goal["taken"]]
    assert (result.outcome, result.collisions) == ("completed", 0) and 24 < result.duration < 35
    assert 15 < len(taken) < len(result.summary()["goals"]) and taken[-1] == pytest.approx([3.5, 1, 0.8], abs=0.15)
