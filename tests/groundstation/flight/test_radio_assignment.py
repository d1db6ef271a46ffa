from groundstation.flight.radio_assignment import with_simulated_radios
from tests.groundstation.flight.helpers import six_on


def test_a_simulation_says_what_a_second_generation_dongle_cannot_do():
    moved = with_simulated_radios(six_on("0/1/2M", "1/110/2M"))
    assert moved.vehicles[1].uri.startswith("radio://1/4/2M") and "110 moved to 4" in moved.warnings[-1]
    assert (
        with_simulated_radios(six_on("0/80/250K")).control.dongle == "pa"
        and with_simulated_radios(six_on("0/110/2M", dongle="pa")).warnings == []
    )
