"""The words on the page: state, worst deviation, the latest events and a legend. Every text is escaped."""

import math
from collections.abc import Iterable
from html import escape
from importlib.resources import files

import numpy as np
import viser

from groundstation.view.moment import COLOURS, NEAR, Moment, Standing
from groundstation.view.records import Stage
from groundstation.view.swarm import AHEAD, GRAPH, OTHER
from swarmbus.events import operator_text
from swarmbus.messages import Event

_MOST_LISTED = 4
_TROUBLES = {Standing.BEYOND: "Beyond δ", Standing.UNSEEN: "Unseen", Standing.NEAR: "Near δ"}
_SEVERITIES = {"note": "note", "slow": "caution", "hold": "caution"}  # every other action ends the flight


class Panel:
    def __init__(self, gui: viser.GuiApi, stage: Stage) -> None:
        self._stage, self._drawn = stage, 0
        gui.configure_theme(show_logo=False, show_share_button=False)
        style = (files(__package__) / "panel.css").read_text(encoding="utf-8")
        gui.add_html(f"<style>{style}</style>{_legend(stage)}")
        self._card = gui.add_html(f'<div class="words card">{_heading(stage, "waiting for the flight")}</div>')

    def draw(self, moment: Moment) -> None:
        self._drawn += 1  # so that even a frame like the last restarts the style sheet's count to the warning
        self._card.content = (
            f'<div class="words card" data-frame="{self._drawn}">{flight_info(self._stage, moment)}</div>'
        )


def flight_info(stage: Stage, moment: Moment) -> str:
    frame = moment.frame
    parts = [_heading(stage, frame.state, frame.t), _worst(stage, moment)]
    for standing, words in _TROUBLES.items():
        if names := [stage.names[index] for index in moment.troubled if moment.standings[index] == standing]:
            more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
            listed = escape(", ".join(names[:_MOST_LISTED]))
            parts.append(f"<p>{_swatch('dot', COLOURS[standing])}<b>{words}:</b> {listed}{more}</p>")
    parts += map(_event, reversed(frame.events))
    if earlier := frame.event_count - len(frame.events):
        parts.append(f'<p class="faint">and {earlier} earlier</p>')
    return "".join(parts) + '<div class="stale">NOT LIVE: this is the last that was heard.</div>'


def _heading(stage: Stage, state: str, t: float = math.nan) -> str:
    time = f"{t:.1f} s" if math.isfinite(t) else ""
    return f'<p class="faint">{escape(stage.title)}</p><h1><span>{escape(state)}</span><span>{time}</span></h1>'


def _worst(stage: Stage, moment: Moment) -> str:
    if np.isnan(moment.deviations).all():
        return ""
    index = int(np.nanargmax(moment.deviations))
    deviation, standing = moment.deviations[index], moment.standings[index]
    colour = COLOURS[standing if standing >= Standing.NEAR else Standing.FOLLOWER]
    return (
        f"<p>Largest deviation <b>{100 * deviation:.1f} cm</b>, {escape(stage.names[index])}</p>"
        f'<div class="bar"><i style="width:{min(deviation / stage.delta, 1):.0%};background:{_css(colour)}"></i></div>'
    )


def _event(event: Event) -> str:
    return (
        f'<p class="event {_SEVERITIES.get(event.action, "alarm")}"><b>{event.t:.1f} s, {escape(event.subject)}</b> '
        f"{escape(operator_text(event.code) or event.code)}</p>"
    )


def _legend(stage: Stage) -> str:
    entries = (
        ("dot", COLOURS[Standing.LEADER], "leader"),
        ("dot", COLOURS[Standing.FOLLOWER], "follower"),
        ("dot", COLOURS[Standing.NEAR], f"past {NEAR:.0%} of δ"),
        ("dot", COLOURS[Standing.BEYOND], "beyond δ"),
        ("ball", COLOURS[Standing.FOLLOWER], f"δ = {100 * stage.delta:g} cm round the reference"),
        ("line", GRAPH, "graph"),
        ("line", AHEAD, "path ahead"),
        ("line", OTHER, "keep away"),
    )
    spans = "".join(f"<span>{_swatch(shape, colour)}{words}</span>" for shape, colour, words in entries)
    return f'<div class="words legend">{spans}</div>'


def _swatch(shape: str, colour: Iterable[int]) -> str:
    return f'<i class="{shape}" style="background:{_css(colour)}"></i>'


def _css(colour: Iterable[int]) -> str:
    return f"rgb({','.join(map(str, colour))})"
