import pytest
from hypothesis import settings

from tests.support import hop_plan

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Compile once, before the workers start, so that no compiler competes with a test of real processes."""
    if not hasattr(session.config, "workerinput"):
        import affineswarm
        from tests.support import example_plan

        example_plan("door9")
        affineswarm.simulate(hop_plan(), log=session.config.cache.mkdir("warm") / "flight.mcap")


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    """A stop in one test must not find the flight of another, or of the person running the tests."""
    monkeypatch.setenv("AFFINESWARM_STATE", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)
