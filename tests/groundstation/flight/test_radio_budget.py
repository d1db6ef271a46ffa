"""How many packets each dongle carries, and the loop rate that follows."""

import numpy as np
import pytest

from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.flight.session.preflight import RADIO_CHECKS, Evidence, run_preflight
from swarmbus.messages import LinkReport, RadioReport
from tests.groundstation.flight.helpers import six_on
from tests.support import mission


def row(count, **control):
    return with_simulated_radios(mission(grid={"rows": 1, "columns": count, "spacing": 0.5}, control=control))


def advice(loaded, verdict="warn"):
    evidence = Evidence(dict.fromkeys(loaded.names, LinkReport(True)), np.zeros(0), np.zeros((0, 6, 7)), [])
    return " ".join(run_preflight(loaded, radio_budget(loaded), evidence, RADIO_CHECKS).advice(verdict))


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
    ("radios", "control", "capacities", "words"),
    [
        (
            ["0/60/2M", "1/61/2M", "2/62/2M"],
            {},
            [500, 333, 500],
            "radio 1 is on a channel near that of radio 0, radio 2",
        ),
        (["0/60/2M", "1/62/2M"], {}, [1000, 1000], ""),
        (["0/60/2M", "0/80/2M"], {}, [1000], ""),
        (["0/60/2M", "0/80/2M"], {"dongle": "pa"}, [240], "changing channel"),
        (["0/60/250K"], {"dongle": "pa", "output": "full_state", "rate": 10}, [178], ""),
        (["0/60/250K", "1/70/250K"], {"dongle": "pa"}, [178, 178], "carries less below 2M"),
        (["0/60/1M"], {}, [273], "is not in inline mode"),
    ],
)
def test_channels_and_data_rates_are_budgeted_truly_with_a_warning(radios, control, capacities, words):
    loaded = six_on(*radios, **control)
    assert [round(radio.capacity) for radio in radio_budget(loaded).radios] == capacities
    assert words in advice(loaded) and bool(words) == bool(advice(loaded))


@pytest.mark.parametrize(
    ("radios", "control", "broadcast_scope"),
    [
        (["0/60/2M", "1/61/2M"], {}, "all"),
        (["0/60/2M"], {"radios": 2}, "stop"),
        (["*/60/2M"], {"broadcast": False}, "none"),
    ],
)
def test_two_dongles_on_a_channel_broadcast_only_stops_and_a_lab_can_forbid_even_those(
    radios, control, broadcast_scope
):
    assert {share.broadcast_scope for share in radio_budget(six_on(*radios, **control)).shares().values()} == {
        broadcast_scope
    }
