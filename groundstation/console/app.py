"""The console's screen and keys, built with Textual.

The stop key is handled in the thread that reads the keyboard, before Textual queues it. So a slow redraw or a blocked
terminal cannot delay a stop.
"""

import gc
import sys
import time
from typing import Any, ClassVar

from rich.text import Text
from textual import events
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, VerticalScroll
from textual.driver import Driver
from textual.message import Message
from textual.widgets import Footer, Static

from groundstation.console import views
from groundstation.console.monitor import FlightMonitor
from groundstation.console.top_view import top_view
from onboard.host.process import quiet_collector
from swarmbus.clock import Every
from swarmbus.messages import OrderKind

REDRAW_PERIOD = 0.15  # s. It looks live, and leaves the processor to the flight.
COLLECTION_PERIOD = 0.4  # s between garbage collections of new objects. Frequent passes are short ones.
FULL_COLLECTION_PERIOD = 30.0  # s between collections of all objects, which are made only while no motor turns
SWITCH_INTERVAL = 0.0005  # s for which the screen's thread can keep the keyboard's waiting. Python's default is 0.005.


class ConsoleApp(App[None]):
    """Shows the monitor's snapshots, and hands it the operator's keys."""

    ENABLE_COMMAND_PALETTE = False  # the palette would swallow the space bar
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (110, "-wide")]  # noqa: RUF012
    CSS = """
    #banner { height: auto; max-height: 50%; }
    #middle { height: 1fr; }
    .-wide #middle { layout: horizontal; }
    #scroll { height: auto; max-height: 60%; }
    .-wide #scroll { width: 79; height: 1fr; max-height: 100%; }
    #top { width: 1fr; height: 1fr; border: round grey; }
    .-narrow .several #scroll { height: 1fr; max-height: 100%; }
    .-narrow .several #top { display: none; }
    #events { height: 7; border: round grey; }
    #error { display: none; height: 1fr; border: round red; }
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("space", "order('stop')", "STOP ALL MOTORS", priority=True),
        Binding("h,H", "order('hold')", "Hold", priority=True),
        Binding("r,R", "order('resume')", "Resume", priority=True),
        Binding("l,L", "order('land')", "Land", priority=True),
        Binding("q,Q", "quit", "Quit (flights go on)", priority=True),
        Binding("t,T", "toggle_traceback", show=False, priority=True),
        Binding("ctrl+c", "quit", show=False, priority=True),
    ]

    def __init__(self, monitor: FlightMonitor) -> None:
        self._monitor, self._full_collection = monitor, Every(FULL_COLLECTION_PERIOD)
        super().__init__()

    def get_driver_class(self) -> type[Driver]:
        """Return a driver that sends a stop from the thread that reads the keyboard."""
        monitor, base = self._monitor, super().get_driver_class()

        def process_message(driver: Any, message: Message) -> None:
            if isinstance(message, events.Key) and message.key == "space":
                monitor.order("stop")
            base.process_message(driver, message)

        return type("StopFirstDriver", (base,), {"process_message": process_message})

    def compose(self) -> ComposeResult:
        yield Static(id="banner")
        with Container(id="middle"):
            with VerticalScroll(id="scroll"):
                yield Static(id="vehicles")
            yield Static(id="top")
        with VerticalScroll(id="error"):
            yield Static(id="traceback")
        yield Static(id="events")
        yield Footer()

    def on_mount(self) -> None:
        self.query_one("#top").border_title = "From above: x to the right, y up"
        self.query_one("#events").border_title = "Events"
        self.query_one("#error").border_title = "The console's own error. Please report it. T goes back."
        self.set_interval(REDRAW_PERIOD, self._draw)
        quiet_collector()
        self.set_interval(COLLECTION_PERIOD, self._collect_garbage)

    def _collect_garbage(self) -> None:
        """Collect only new objects while motors may turn.

        A pass over the screen's caches would hold up every thread for up to 0.1 s, and that includes the keyboard's.
        """
        with self._monitor.catching_errors():
            on_the_ground = all(flight.state is None or flight.finished for flight in self._monitor.snapshot.flights)
            if on_the_ground and self._full_collection.due(time.monotonic()):
                gc.unfreeze()
            quiet_collector()

    def action_order(self, kind: OrderKind) -> None:
        self._monitor.order(kind)

    def action_toggle_traceback(self) -> None:
        if traceback := self._monitor.snapshot.traceback:
            self.query_one("#traceback", Static).update(Text(views.printable(traceback)))
            error, middle = self.query_one("#error"), self.query_one("#middle")
            error.display, middle.display = middle.display, error.display
            (error if error.display else self.query_one("#scroll")).focus()

    def _draw(self) -> None:
        if not self.is_running:  # while the console quits, the timer outlives the widgets
            return
        snapshot, now = self._monitor.snapshot, time.monotonic()
        flights = snapshot.flights
        self.query_one("#middle").set_class(len(flights) > 1, "several")
        top, event_box = self.query_one("#top"), self.query_one("#events")
        for widget, render in (
            ("#banner", lambda: views.banner(snapshot, now)),
            ("#vehicles", lambda: views.vehicle_rows(flights, now)),
            ("#top", lambda: top_view(flights, now, *top.content_size)),
            ("#events", lambda: views.event_list(flights, event_box.content_size.height)),
        ):
            # An error that reached Textual would close the console. Keeping the old text would show it as live.
            text = None
            with self._monitor.catching_errors():
                text = render()
            if text is None and widget == "#banner":
                text = views.error_banner(self._monitor.snapshot.traceback)
            self.query_one(widget, Static).update(Text("This cannot be shown.", "bold red") if text is None else text)


def run_console(monitor: FlightMonitor) -> str:
    """Run the console until the operator quits. Return the traceback of an error of its own, if it had one."""
    sys.setswitchinterval(SWITCH_INTERVAL)
    with monitor:
        ConsoleApp(monitor).run()
    return monitor.snapshot.traceback
