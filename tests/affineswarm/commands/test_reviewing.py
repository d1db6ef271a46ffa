"""The commands that read a flight log."""

import affineswarm
from tests.affineswarm.helpers import RELEASED
from tests.support import write_mission


def test_replay_says_that_a_log_gives_its_commands_and_why_an_older_one_cannot(command):
    affineswarm.simulate(write_mission(), log="flight.mcap")
    done = command("replay", "flight.mcap", "--json")
    assert (done.json["identical"], done.json["differences"]) == (True, []) and done.json["ticks"] > 1000
    assert "older release" in command("replay", RELEASED / "0.1.0/flight.mcap", "--json", status=2).json["error"]
