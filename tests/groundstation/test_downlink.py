import pytest

from groundstation.downlink import downlink
from groundstation.mission.mission import LogTopic
from tests.support import mission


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
