from swarmbus.events import RULES, Action, Code, worst_action
from tests.support import ROOT


def test_the_worst_action_wins():
    assert worst_action(0) == Action.NOTE
    assert worst_action(1 << Code.DEVIATION_MARGIN | 1 << Code.BATTERY_LOW | 1 << Code.OPERATOR_HOLD) == Action.LAND


def test_the_manual_shows_the_whole_event_table():
    manual = (ROOT / "docs/safety.md").read_text(encoding="utf-8").splitlines()
    for code in Code:
        rule = RULES[code]
        (row,) = [line for line in manual if line.startswith(f"| `{code.name.lower()}` |")]
        assert row.endswith(f"| {rule.action.name.lower()} | {'yes' if rule.latched else 'no'} | {rule.text} |")
