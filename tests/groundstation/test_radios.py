"""Which dongle carries whom, at what rate, and what may be logged."""

from pathlib import Path

import pytest
import yaml
from hil.simulation.link_measurement import rehearse_preflight

from groundstation.downlink import downlink
from groundstation.flight.radio_assignment import assign_radios, with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.mission.mission import LogTopic
from swarmbus.errors import InputError
from swarmbus.messages import LinkReport, RadioReport
from tests.support import mission, vehicles


def row(count, **control):
    return with_simulated_radios(mission(grid={"rows": 1, "columns": count, "spacing": 0.5}, control=control))


def on(*places, **control):
    """Six vehicles, dealt out over these parts of a uri."""
    spots = vehicles(*((0.5 * k, 0) for k in range(6)))
    listed = [spot | {"uri": f"radio://{places[k % len(places)]}/E7E7E7E70{k}"} for k, spot in enumerate(spots)]
    return assign_radios(mission(vehicles=listed, control=control))


def advice(loaded, verdict="warn"):
    links = dict.fromkeys(loaded.names, LinkReport(True))
    return " ".join(rehearse_preflight(loaded, radio_budget(loaded), links).advice(verdict))


@pytest.mark.parametrize(("output", "rate"), [("rates", 46), ("full_state", 30)])
def test_49_go_on_three_dongles_with_a_fifth_to_spare(output, rate):
    budget = radio_budget(row(49, output=output))
    assert (budget.rate, [len(radio.vehicles) for radio in budget.radios]) == (rate, [17, 16, 16])
    assert 0.77 < budget.radios[0].load(rate) <= 0.8 and not any(radio.overlaps for radio in budget.radios)


@pytest.mark.parametrize(
    ("report", "control", "rate", "refused"),
    [
        (RadioReport("radio 0", "", True, 1370), {}, 63, False),
        (RadioReport("radio 0", "", True, 800), {}, 36, False),
        (RadioReport("radio 0", "", True, 1370), {"radio_capacity": 800}, 36, False),
        (RadioReport("radio 0", "", True, 800), {"radio_capacity": 2000}, 36, False),
        (RadioReport("radio 0", "", True, 590), {}, 30, False),
        (RadioReport("radio 0", "", True, 580), {}, 30, True),
        (RadioReport("radio 0", "", False, 300), {}, 30, True),
    ],
)
def test_the_rate_follows_what_is_measured_and_a_stated_capacity_can_only_lower_it(report, control, rate, refused):
    budget = radio_budget(row(17, **control), [report])
    assert (budget.rate, bool(budget.overload(budget.radios[0]))) == (rate, refused)


def test_a_slower_dongle_lengthens_each_wait():
    waits = [radio_budget(row(17), [RadioReport("radio 0", "", True, c)]).shares()[16].wait for c in (1000, 800)]
    assert waits == pytest.approx([0.017, 0.02125])


@pytest.mark.parametrize(
    ("places", "control", "capacities", "words"),
    [
        (["0/60/2M", "1/61/2M", "2/62/2M"], {}, [500, 333, 500], "radio 1 shares the air with radio 0, radio 2"),
        (["0/60/2M", "1/62/2M"], {}, [1000, 1000], ""),
        (["0/60/2M", "0/80/2M"], {}, [1000], ""),
        (["0/60/2M", "0/80/2M"], {"dongle": "pa"}, [240], "changing channel"),
        (["0/60/250K"], {"dongle": "pa", "output": "full_state", "rate": 10}, [178], ""),
        (["0/60/250K", "1/70/250K"], {"dongle": "pa"}, [178, 178], "carries less below 2M"),
        (["0/60/1M"], {}, [273], "is not in inline mode"),
    ],
)
def test_channels_and_data_rates_are_budgeted_truly_with_a_warning(places, control, capacities, words):
    loaded = on(*places, **control)
    assert [round(radio.capacity) for radio in radio_budget(loaded).radios] == capacities
    assert words in advice(loaded) and bool(words) == bool(advice(loaded))


@pytest.mark.parametrize(
    ("places", "control", "reach"),
    [
        (["0/60/2M", "1/61/2M"], {}, "all"),
        (["0/60/2M"], {"radios": 2}, "stop"),
        (["*/60/2M"], {"broadcast": False}, "none"),
    ],
)
def test_two_dongles_on_a_channel_broadcast_only_stops_and_a_lab_can_forbid_even_those(places, control, reach):
    assert {share.reach for share in radio_budget(on(*places, **control)).shares().values()} == {reach}


def test_a_rehearsal_says_what_a_second_generation_dongle_cannot_do():
    moved = with_simulated_radios(on("0/1/2M", "1/110/2M"))
    assert moved.vehicles[1].uri.startswith("radio://1/4/2M") and "110 moved to 4" in moved.warnings[-1]
    assert (
        with_simulated_radios(on("0/80/250K")).control.dongle == "pa"
        and with_simulated_radios(on("0/110/2M", dongle="pa")).warnings == []
    )


def test_one_address_written_two_ways_and_a_channel_that_does_not_exist_are_refused():
    for uris, words in ((["0/80/2M", "1/80/2M/e7e7e7e7e7"], "share"), (["0/126/2M", "0/1/2M"], "Use 0 to 125")):
        listed = [spot | {"uri": f"radio://{uri}"} for spot, uri in zip(vehicles((0, 0), (1, 0)), uris, strict=True)]
        with pytest.raises(InputError, match=words):
            mission(vehicles=listed)


def test_firmware_logging_is_read_from_all_three_levels():
    imu = {"imu": {"frequency": 20, "vars": ["gyro.x", "nodot"]}}
    robots = {name: {"initial_position": [k, 0, 0], "type": name} for k, name in enumerate("abc")}
    robots["c"]["firmware_logging"] = {"custom_topics": {"imu": {"frequency": 5, "vars": ["acc.z"]}}}
    fleet = {
        "robots": robots,
        "robot_types": {"b": {"firmware_logging": {"enabled": False}}},
        "all": {
            "firmware_logging": {"enabled": True, "default_topics": {"pose": None, "odd": {}}, "custom_topics": imu}
        },
    }
    Path("fleet.yaml").write_text(yaml.safe_dump(fleet))
    loaded = mission(fleet="fleet.yaml")
    assert [[(t.name, t.frequency, len(t.variables)) for t in vehicle.logging] for vehicle in loaded.vehicles] == [
        [("pose", 10, 6), ("imu", 20, 1)],
        [],
        [("pose", 10, 6), ("imu", 5, 1)],
    ]
    odd, nodot = [warning for warning in loaded.warnings if "type" not in warning]
    assert "odd" in odd and "nodot" in nodot


@pytest.mark.parametrize("rate", [18, 30, 46, 100, 500])
@pytest.mark.parametrize("count", [1, 7, 200])
def test_logging_never_asks_for_more_acknowledgements_than_there_are(rate, count):
    topics = [
        LogTopic(name="slow", frequency=1, variables=["pm.vbat"]),
        LogTopic(name="many", frequency=50, variables=[f"a.b{k}" for k in range(count)]),
    ]
    own, blocks, notes = downlink(mission().vehicles[0].model_copy(update={"logging": topics}), rate)
    assert 1 / own + sum(1 / block.period for block in blocks) <= 0.85 * rate + 1e-6
    assert own <= 0.08 and len(blocks) <= 15 and max(len(block.variables) for block in blocks) <= 6
    whole = [block.period for block in blocks] == [1.0] + [0.02] * -(-count // 6)
    assert whole == (not notes) == ((rate, count) in ((100, 1), (500, 1), (500, 7)))
