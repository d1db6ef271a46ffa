"""The text on the page: the flight's state, the largest deviation, the latest events and a legend. All is escaped."""

import math
from collections.abc import Iterable
from html import escape
from importlib.resources import files

import numpy as np
import viser

from groundstation.view.deviations import COLOURS, NEAR, AssessedFrame, Condition
from groundstation.view.moving_objects import GRAPH_COLOUR, PATH_COLOUR, PEOPLE_COLOUR
from groundstation.view.records import StaticScene
from swarmbus.events import operator_text
from swarmbus.messages import Event

_MAX_LISTED = 4  # names for each condition, which fit about one line of the panel
_TROUBLES = {Condition.BEYOND: "Beyond δ", Condition.UNSEEN: "Unseen", Condition.NEAR: "Near δ"}
_SEVERITIES = {"note": "note", "slow": "caution", "hold": "caution"}  # every other action ends the flight


class Panel:
    """Replaces viser's own panel with a summary of the flight and a legend."""

    def __init__(self, gui: viser.GuiApi, static: StaticScene) -> None:
        self._static, self._drawn = static, 0
        gui.configure_theme(show_logo=False, show_share_button=False)
        style = (files(__package__) / "panel.css").read_text(encoding="utf-8")
        gui.add_html(f"<style>{style}</style>{_legend(static)}")
        self._summary = gui.add_html(f'<div class="words summary">{_title(static, "waiting for the flight")}</div>')

    def draw(self, assessed: AssessedFrame) -> None:
        self._drawn += 1  # even an unchanged frame must restart the style sheet's timer for the NOT LIVE warning
        self._summary.content = (
            f'<div class="words summary" data-frame="{self._drawn}">{summary_html(self._static, assessed)}</div>'
        )


def summary_html(static: StaticScene, assessed: AssessedFrame) -> str:
    """Return the summary of one frame."""
    frame = assessed.frame
    parts = [_title(static, frame.state, frame.t), _largest_deviation(static, assessed)]
    for condition, words in _TROUBLES.items():
        if names := [static.names[index] for index in assessed.in_trouble if assessed.conditions[index] == condition]:
            more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
            listed = escape(", ".join(names[:_MAX_LISTED]))
            parts.append(f"<p>{_swatch('dot', COLOURS[condition])}<b>{words}:</b> {listed}{more}</p>")
    parts += map(_event, reversed(frame.events))
    if earlier := frame.event_count - len(frame.events):
        parts.append(f'<p class="faint">and {earlier} earlier</p>')
    return "".join(parts) + '<div class="stale">NOT LIVE: this is the last frame that arrived.</div>'


def _title(static: StaticScene, state: str, t: float = math.nan) -> str:
    time = f"{t:.1f} s" if math.isfinite(t) else ""
    return f'<p class="faint">{escape(static.title)}</p><h1><span>{escape(state)}</span><span>{time}</span></h1>'


def _largest_deviation(static: StaticScene, assessed: AssessedFrame) -> str:
    if np.isnan(assessed.deviations).all():
        return ""
    index = int(np.nanargmax(assessed.deviations))
    deviation, condition = assessed.deviations[index], assessed.conditions[index]
    colour = COLOURS[condition if condition >= Condition.NEAR else Condition.FOLLOWER]
    return (
        f"<p>Largest deviation <b>{100 * deviation:.1f} cm</b>, {escape(static.names[index])}</p>"
        f'<div class="bar"><i style="width:{min(deviation / static.delta, 1):.0%};background:{_css(colour)}"></i></div>'
    )


def _event(event: Event) -> str:
    return (
        f'<p class="event {_SEVERITIES.get(event.action, "alarm")}"><b>{event.t:.1f} s, {escape(event.subject)}</b> '
        f"{escape(operator_text(event.code) or event.code)}</p>"
    )


def _legend(static: StaticScene) -> str:
    entries = (
        ("dot", COLOURS[Condition.LEADER], "leader"),
        ("dot", COLOURS[Condition.FOLLOWER], "follower"),
        ("dot", COLOURS[Condition.NEAR], f"past {NEAR:.0%} of δ"),
        ("dot", COLOURS[Condition.BEYOND], "beyond δ"),
        ("ball", COLOURS[Condition.FOLLOWER], f"δ = {100 * static.delta:g} cm around the reference"),
        ("line", GRAPH_COLOUR, "graph"),
        ("line", PATH_COLOUR, "path ahead"),
        ("line", PEOPLE_COLOUR, "keep away"),
    )
    spans = "".join(f"<span>{_swatch(shape, colour)}{words}</span>" for shape, colour, words in entries)
    return f'<div class="words legend">{spans}</div>'


def _swatch(shape: str, colour: Iterable[int]) -> str:
    return f'<i class="{shape}" style="background:{_css(colour)}"></i>'


def _css(colour: Iterable[int]) -> str:
    return f"rgb({','.join(map(str, colour))})"
