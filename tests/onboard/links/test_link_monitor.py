"""The events about weak links and failing dongles."""

from msgspec.structs import replace

from onboard.links.link_monitor import LinkMonitor
from swarmbus.messages import LinkQuality, RadioReport


def test_the_monitor_names_a_weak_link_and_each_problem_of_a_dongle_but_not_too_often():
    monitor, sound = LinkMonitor(), RadioReport("radio 0", "", True, errors=3)
    links = {"a": LinkQuality("radio 0", 0.5, 0.0), "b": LinkQuality("radio 0", 0.2, 0.1)}

    def events_at(now, **changes):
        events = monitor.update(now, now, [replace(sound, **changes)], links)
        return [(event.subject, event.code) for event in events if event.t == now]

    assert [
        events_at(0),
        events_at(1),
        events_at(2, errors=4),
        events_at(3, skipped=0.3),
        events_at(6, lost=True),
        events_at(7),
    ] == [
        [("a on radio 0", "link_weak")],
        [],
        [("radio 0", "radio_error")],
        [("radio 0", "radio_slow")],
        [("radio 0", "radio_lost")],
        [("a on radio 0", "link_weak")],
    ]
    # The dongle left and came back between two updates.
    assert [events_at(20, errors=9, unpluggings=1), events_at(30, errors=9, unpluggings=1)] == [
        [("radio 0", "radio_lost")],
        [("a on radio 0", "link_weak")],
    ]
