"""A user's file that has the name of one of our packages."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import run, write_mission


@pytest.mark.processes
def test_a_users_file_that_hides_one_of_our_packages_is_named():
    for name in ("onboard.py", "calibration.py"):
        Path(name).write_text("raise SystemExit('this must not run')")
    Path("script.py").write_text("import affineswarm\nprint(affineswarm.load('mission.yaml').names[0])")
    write_mission()
    hidden = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=120)
    assert "onboard.py hides affineswarm's own `onboard`" in hidden.stderr and "Traceback" not in hidden.stderr
    assert "Rename it" in run("plan", "mission.yaml", status=2).stderr
    Path("onboard.py").unlink()
    assert subprocess.check_output([sys.executable, "script.py"], text=True, timeout=120) == "cf1\n"
