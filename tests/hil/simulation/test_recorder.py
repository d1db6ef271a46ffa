"""A simulation keeps a bounded recording, however long its flight is."""

from dataclasses import replace

import pytest

from groundstation.log.tracks import Voltages
from groundstation.mission.mission import LogTopic
from hil.simulation import lockstep, recorder
from hil.simulation.flight import Options
from swarmbus.errors import InputError
from swarmbus.messages import Journal
from tests.groundstation.planning.helpers import (
    plan_with_holds,
)
from tests.support import hop_plan


def test_firmware_logging_that_is_too_large_to_keep_is_refused():
    plan, topic = plan_with_holds(), LogTopic(name="power", frequency=100, variables=["pm.vbat"])
    logging = [vehicle.model_copy(update={"logging": [topic]}) for vehicle in plan.mission.vehicles]
    with pytest.raises(InputError, match=r"`firmware_logging` asks for .* limit of 2,000,000"):
        lockstep.start_simulation(replace(plan, mission=plan.mission.changed(vehicles=logging)), Options(trace_rate=0))


def test_a_long_simulation_keeps_no_more_than_its_share(monkeypatch):
    monkeypatch.setattr(recorder, "TRACE_SAMPLES", 20)
    monkeypatch.setattr(recorder, "TELEMETRY_SAMPLES", 20)
    monkeypatch.setattr(recorder, "JOURNAL_REFERENCE_BYTES", 100_000)
    flight = lockstep.simulate(hop_plan(), Options(trace_rate=0))
    kinds = [type(each) for each in flight.recording]
    assert flight.result.outcome == "completed" and Journal not in kinds
    counts = len(flight.tracks().times[0]), kinds.count(Voltages), kinds.count(recorder.FirmwareSamples)
    assert all(0 < count <= 10 for count in counts), counts
