"""Builds one HTML page that needs no network. Everything that is given as text is escaped, and so stays text."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from firmware_params.user_files.writing import write_text
from groundstation.planning.storage import to_json
from swarmbus.arrays import Array

Figure = dict[str, Any]  # Plotly's `data` and `layout`


def rounded(values: Array | Sequence[float], digits: int = 4) -> list[Any]:
    """Return the values as nested lists for JSON. Rounding keeps the page small."""
    return list(np.asarray(values, float).round(digits).tolist())


def line(x: Array, y: Array, name: str, **style: Any) -> dict[str, Any]:
    """Return one line of a chart. Its name is escaped, because Plotly reads some HTML in names."""
    return {
        "x": rounded(x),
        "y": rounded(y),
        "name": escape(name, quote=False),
        "mode": "lines",
        "line": {"width": 1.3},
    } | style


def chart(traces: list[dict[str, Any]], x_title: str, y_title: str, **layout: Any) -> Figure:
    """Return a 2-D chart. `layout` adds to Plotly's layout."""
    axes = {"xaxis": {"title": {"text": x_title}}, "yaxis": {"title": {"text": y_title}} | layout.pop("yaxis", {})}
    return {"data": traces, "layout": {"height": 300, "margin": {"l": 60, "r": 10, "t": 30, "b": 45}} | axes | layout}


class HtmlPage:
    """A title, a verdict and some headline figures, followed by sections in the order in which they are added."""

    def __init__(self, title: str, verdict: str, *, good: bool, figures: dict[str, str]) -> None:
        self._head = {
            "title": escape(title),
            "verdict": escape(verdict),
            "tone": "good" if good else "bad",
            "figures": "".join(f"<div><b>{escape(value)}</b>{escape(name)}</div>" for name, value in figures.items()),
        }
        self._sections: list[str] = []
        self._data: dict[str, Any] = {"figures": {}}

    def markup(self, title: str, html: str, *, wide: bool = True) -> None:
        """Add a section of HTML. This is the one method that does not escape what it is given."""
        self._sections.append(f'<section class="{"wide" if wide else ""}"><h2>{escape(title)}</h2>{html}</section>')

    def _add_figure(self, figure: Figure) -> str:
        name = f"figure{len(self._data['figures'])}"
        self._data["figures"][name] = figure
        return name

    def chart(self, title: str, figure: Figure, *, wide: bool = False) -> None:
        self.markup(title, f'<div id="{self._add_figure(figure)}"></div>', wide=wide)

    def replay(self, title: str, figure: Figure, times: Array, positions: Array) -> None:
        """Add a figure with a player that moves its first trace through `positions`."""
        name = self._add_figure(figure)
        self._data["replay"] = {"id": name, "t": rounded(times)} | {
            a: rounded(positions[..., k], 3) for k, a in enumerate("xyz")
        }
        player = '<button>Play</button><input type="range" value="0" aria-label="Time"><output>0.0 s</output>'
        self.markup(title, f'<div id="{name}"></div><div class="player">{player}</div>')

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "None.") -> None:
        body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
        head = "".join(f"<th>{escape(name)}</th>" for name in header)
        self.markup(title, f"<table><tr>{head}</tr>{body}</table>" if body else f"<p>{escape(empty)}</p>")

    def listing(self, title: str, text: str, *, unfolded: bool = False) -> None:
        """Add preformatted text, which the reader can fold and unfold."""
        self.markup(title, f"<details{' open' * unfolded}><summary>Show</summary><pre>{escape(text)}</pre></details>")

    def write(self, path: Path) -> None:
        template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
        data = to_json(self._data).replace("<", "\\u003c")
        write_text(
            path, template.substitute(self._head, plotly=get_plotlyjs(), sections="".join(self._sections), data=data)
        )
