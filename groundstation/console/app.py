"""The console's screen and keys."""

import gc
import sys
import time
from typing import Any, ClassVar

from textual import events
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, VerticalScroll
from textual.driver import Driver
from textual.message import Message
from textual.widgets import Footer, Static

from groundstation.console import views
from groundstation.console.line import Line
from onboard.host.process import quiet_collector
from swarmbus.clock import Every
from swarmbus.messages import OrderKind

REFRESH = 0.15  # s
TIDYING, FULL_PASS = 0.4, 30.0  # s between collections of garbage


class Console(App[None]):
    ENABLE_COMMAND_PALETTE = False  # it would swallow the space bar
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (110, "-wide")]  # noqa: RUF012
    CSS = """
    #banner { height: auto; max-height: 3; }
    #middle { height: 1fr; }
    .-wide #middle { layout: horizontal; }
    #scroll { height: auto; max-height: 60%; }
    .-wide #scroll { width: 79; height: 1fr; max-height: 100%; }
    #top { width: 1fr; height: 1fr; border: round grey; }
    #events { height: 7; border: round grey; }
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("space", "order('stop')", "STOP ALL MOTORS", priority=True),
        Binding("h,H", "order('hold')", "Hold", priority=True),
        Binding("r,R", "order('resume')", "Resume", priority=True),
        Binding("l,L", "order('land')", "Land", priority=True),
        Binding("q,Q", "quit", "Quit (the flight goes on)", priority=True),
        Binding("ctrl+c", "quit", show=False, priority=True),
    ]

    def __init__(self, line: Line) -> None:
        self._line, self._top, self._full_pass_due = line, views.TopView(), Every(FULL_PASS)
        super().__init__()

    def get_driver_class(self) -> type[Driver]:
        """Send a stop from the thread that reads the keyboard, without waiting for the screen to be drawn."""
        line, base = self._line, super().get_driver_class()

        def process_message(driver: Any, message: Message) -> None:
            if isinstance(message, events.Key) and message.key == "space":
                line.order("stop")
            base.process_message(driver, message)

        return type("StopFirstDriver", (base,), {"process_message": process_message})

    def compose(self) -> ComposeResult:
        yield Static(id="banner")
        with Container(id="middle"):
            with VerticalScroll(id="scroll"):
                yield Static(id="vehicles")
            yield Static(id="top")
        yield Static(id="events")
        yield Footer()

    def on_mount(self) -> None:
        self.query_one("#top").border_title = "From above: x to the right, y up"
        self.query_one("#events").border_title = "Events"
        self.set_interval(REFRESH, self._draw)
        quiet_collector()
        self.set_interval(TIDYING, self._tidy)

    def _tidy(self) -> None:
        """A pass over the screen's caches would hold every thread for up to 0.1 s, the keyboard's too. So while motors
        may turn, each pass sees only what is new.
        """
        view = self._line.snapshot()
        if (view.state is None or view.finished) and self._full_pass_due.due(time.monotonic()):
            gc.unfreeze()
        quiet_collector()

    def action_order(self, kind: OrderKind) -> None:
        self._line.order(kind)

    def _draw(self) -> None:
        if not self.is_running:  # on quitting, the timer outlives the widgets
            return
        view, top, listing = self._line.snapshot(), self.query_one("#top", Static), self.query_one("#events", Static)
        self.query_one("#banner", Static).update(views.banner(view))
        self.query_one("#vehicles", Static).update(views.vehicle_rows(view))
        top.update(self._top.render(view, *top.content_size))
        listing.update(views.event_list(view, listing.content_size.height))


def run_console(line: Line) -> None:
    sys.setswitchinterval(0.0005)  # so that the keyboard's thread need not wait for the screen's
    try:
        Console(line).run()
    finally:
        line.close()
