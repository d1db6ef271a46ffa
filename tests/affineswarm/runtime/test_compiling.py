"""The first run, which compiles."""

import os
from pathlib import Path

import pytest

from tests.support import run, write_mission


@pytest.mark.processes
def test_the_first_run_shows_its_compiling_and_the_second_has_none_even_with_no_cache_or_home_to_write_in(tmp_path):
    Path("file").touch()
    homeless = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_STATE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "file/x"))
    settings = os.environ | homeless | {"TMPDIR": str(tmp_path), "AFFINESWARM_STATE": ""}
    first, second = (run("plan", write_mission(), env=settings).stderr for _ in range(2))
    assert first.count("Compiling") >= 4 and "Certified" in first
    assert "Compiling" not in second and "Certified" in second
    assert "No flight is running" in run("stop", env=settings, status=1).stderr
