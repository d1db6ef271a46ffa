"""One flight of a node, from the wait on the floor before it until its vehicles have landed."""

import math

import numpy as np
from msgspec.structs import replace

from onboard.carry_over import CarryOver
from onboard.core import NodeController
from onboard.journal import Crashed, JournalledController, play
from onboard.node.flight_recorder import FlightRecorder
from onboard.node.references import ReferenceReceiver
from swarmbus.internal_errors import MalformedMessage
from swarmbus.layouts import HEALTH, LOCKED, among
from swarmbus.messages import LinkReport, Setup, Status, TakeoffPositions
from swarmbus.port import Port

# The inputs from before arming that a flight starts with. That is about 3 s, in which the estimator settles.
RECENT_INPUTS = 600


class NodeFlight:
    """Until it is armed, its controller only estimates and sends zero thrust, and nothing is published for the log."""

    def __init__(self, setup: Setup, number: int, carried: list[CarryOver] | None = None) -> None:
        """`carried` is what the vehicles learnt in the flight before."""
        self.setup, self.number, self.carried = setup, number, carried
        self._idle = JournalledController(setup.node, setup.control, setup.vehicles, carried, limit=RECENT_INPUTS)
        self.controller: NodeController = self._idle
        self.references: ReferenceReceiver | None = None  # these two exist from arming until the flight has ended
        self.recorder: FlightRecorder | None = None
        self.landed_at = math.inf  # when its last motor stopped

    def arm(
        self, message: TakeoffPositions, reports: list[LinkReport], port: Port, now: float, last_committed: int
    ) -> None:
        """Raises MalformedMessage.

        A new controller gets only the recent inputs. So the journal holds all that it ever received, however long
        the node has waited.
        """
        setup, vehicles = self.setup, self.setup.vehicles
        needed = {index for own in vehicles for index in (own.index, *(other.index for other in own.neighbours))}
        if needed - message.takeoff_positions.keys() or len(message.headings) not in (0, setup.control.fleet_size):
            raise MalformedMessage("The take-off positions or the headings leave out a vehicle.")
        if message.headings:
            vehicles = [replace(vehicle, heading=message.headings[vehicle.index]) for vehicle in vehicles]
        kind = JournalledController if setup.recording.journal else NodeController
        controller = kind(setup.node, setup.control, vehicles, self.carried)
        for entry in self._idle.journal.entries:
            if not isinstance(entry, Crashed):
                play(controller, entry)
        if self._idle.stopped:
            controller.stop(now)
        controller.receive_link_reports(reports)
        controller.arm(message, identity_known=message.identity_known)
        self.controller, self.references = controller, ReferenceReceiver(controller, last_committed)
        self.recorder = FlightRecorder(port, controller, setup.recording)

    @property
    def is_in_the_air(self) -> bool:
        """Whether a motor turns, or is about to."""
        return self.controller.held is not None and math.isinf(self.landed_at)

    def next_flight(self, last_status: Status, *, may_fly_again: bool) -> "NodeFlight":
        """A vehicle that was cut or stopped must stay locked, so then the same controller goes on commanding that."""
        controller = self.controller
        is_locked = among(np.frombuffer(last_status.health, HEALTH)["mode"], LOCKED).any()
        if is_locked or controller.stopped or not may_fly_again:
            if isinstance(controller, JournalledController):
                controller.journal.has_ended = True
            self.number, self.references, self.recorder = self.number + 1, None, None
            return self
        headings = last_status.headings or [vehicle.heading for vehicle in controller.setups]
        vehicles = [replace(own, heading=heading) for own, heading in zip(controller.setups, headings, strict=True)]
        carried = self.carried if controller.held is None else controller.carry_over()
        return NodeFlight(replace(self.setup, vehicles=vehicles), self.number + 1, carried)
