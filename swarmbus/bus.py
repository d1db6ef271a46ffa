"""One process's ZeroMQ sockets. Sending never waits, and nothing that arrives can raise."""

import ipaddress
import os
import select
import socket
from collections import Counter, OrderedDict
from collections.abc import Iterable
from typing import Any, Self

import msgspec
import zmq

from swarmbus.errors import InputError
from swarmbus.messages import VERSION, Body, Endpoint, Envelope, Goal, Order, Setup, Telemetry, topic

LOOPBACK = "127.0.0.1"
MAX_MESSAGE_BYTES = 4 << 20
_QUEUE = 200  # messages for each peer; beyond it a slow peer loses messages, and nobody waits for it
_BATCH = 64  # read from one socket in one call, so that a flood cannot hold up the caller's loop
_MAX_SENDERS = 256
_EVENTS, _NO_WAIT = int(zmq.EVENTS), int(zmq.NOBLOCK)  # as enums they cost microseconds at each use
_FLIGHTLESS = (Goal, Order, Setup, Telemetry)  # may come from programs that do not know the flight's id


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def endpoint_at(host: str, port: int) -> Endpoint:
    host = LOOPBACK if host == "localhost" else host
    return Endpoint(f"tcp://{host}:{port}", f"tcp://{host}:{port + 1}")


def free_ports(count: int) -> list[int]:
    """Each is left in TIME_WAIT, so for a minute the system hands it to nobody else, while ZeroMQ may still bind it."""
    ports = []
    for _ in range(count):
        with socket.create_server((LOOPBACK, 0)) as listener, socket.create_connection(listener.getsockname(), 5):
            listener.accept()[0].close()
            ports.append(listener.getsockname()[1])
    return ports


def free_endpoints(count: int, host: str = LOOPBACK) -> list[Endpoint]:
    ports = iter(free_ports(2 * count))
    return [Endpoint(f"tcp://{host}:{next(ports)}", f"tcp://{host}:{next(ports)}") for _ in range(count)]


class Bus:
    """`flight` is the id that messages must carry; with an empty one, those of any flight are read."""

    def __init__(self, name: str, flight: str = "", keys: str = "") -> None:
        self.flight = flight
        self.sender = f"{name}-{os.urandom(4).hex()}"
        self.dropped: Counter[str] = Counter()
        self._context = zmq.Context()
        self._authenticator: Any = None
        self._keys = None
        if keys:
            from swarmbus.keys import load_keys  # slow to import, and most buses have no keys

            self._keys = load_keys(keys)
        self._outbox: zmq.Socket[bytes] | None = None
        self._peers: dict[str, zmq.Socket[bytes]] = {}
        self._inputs: list[zmq.Socket[bytes]] = []
        self._sequence = 0
        self._newest: OrderedDict[tuple[str, type], int] = OrderedDict()
        self._encode = msgspec.msgpack.Encoder().encode
        self._decode = msgspec.msgpack.Decoder(Envelope).decode

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
            self._authenticator = None
        self._context.destroy(linger=100)

    def serve(self, endpoint: Endpoint) -> None:
        self._outbox = self._bind(zmq.PUB, endpoint.outbox)
        self._inputs.insert(0, self._bind(zmq.PULL, endpoint.inbox))  # first, since stops arrive here

    def subscribe(self, address: str, kinds: Iterable[type[Body]]) -> None:
        subscriber = self._connect(zmq.SUB, address)
        for kind in kinds:
            subscriber.subscribe(topic(kind))
        self._inputs.append(subscriber)

    def dial(self, inbox: str) -> None:
        """Connect ahead of the first `send`."""
        if inbox not in self._peers:
            self._peers[inbox] = self._connect(zmq.PUSH, inbox)

    def publish(self, body: Body) -> None:
        assert self._outbox is not None, "serve() comes first"
        self._outbox.send(self._pack(body), _NO_WAIT)

    def send(self, inbox: str, body: Body) -> bool:
        """Hand a message to one process. False if it is not connected or not reading."""
        self.dial(inbox)
        try:
            self._peers[inbox].send(self._pack(body), _NO_WAIT)
        except zmq.Again:
            return False
        return True

    def receive(self, timeout: float = 0.0) -> list[Envelope]:
        """What has arrived, after waiting at most `timeout` wall seconds for something."""
        frames = self._drain(self._inputs)
        if not frames and timeout > 0:
            # zmq's own poll counts whole milliseconds, half the period of the fastest loop.
            frames = self._drain(select.select(self._inputs, [], [], timeout)[0])
        return [envelope for frame in frames if (envelope := self._unpack(frame)) is not None]

    def _drain(self, sources: "list[zmq.Socket[bytes]]") -> list[bytes]:
        frames = []
        for source in sources:
            for _ in range(_BATCH):
                if not source.get(_EVENTS):
                    break
                frames.append(source.recv(_NO_WAIT))
        return frames

    def _pack(self, body: Any) -> bytes:
        self._sequence += 1
        return topic(type(body)) + self._encode(Envelope(VERSION, self.flight, self.sender, self._sequence, body))

    def _unpack(self, frame: bytes) -> Envelope | None:
        if len(frame) > MAX_MESSAGE_BYTES:
            return self._drop("oversized")
        try:
            envelope: Envelope = self._decode(frame.partition(b" ")[2])
        except (ValueError, RecursionError, OverflowError):
            return self._drop("malformed")
        if envelope.version != VERSION:
            return self._drop("other_version")
        anonymous = not envelope.flight and isinstance(envelope.body, _FLIGHTLESS)
        if self.flight and envelope.flight != self.flight and not anonymous:
            return self._drop("other_flight")
        stream = (envelope.sender, type(envelope.body))
        is_stop = isinstance(envelope.body, Order) and envelope.body.order == "stop"  # never too late to obey
        if envelope.sequence <= self._newest.get(stream, -1) and not is_stop:
            return self._drop("out_of_order")
        self._newest[stream] = envelope.sequence
        self._newest.move_to_end(stream)
        if len(self._newest) > _MAX_SENDERS:
            self._newest.popitem(last=False)
        return envelope

    def _drop(self, reason: str) -> Envelope | None:
        self.dropped[reason] += 1
        return None

    def _socket(self, kind: int) -> "zmq.Socket[bytes]":
        made: zmq.Socket[bytes] = self._context.socket(kind)
        made.hwm = _QUEUE
        made.maxmsgsize = 2 * MAX_MESSAGE_BYTES  # past this libzmq hangs up rather than buffer it
        made.reconnect_ivl = 50
        return made

    def _require_keys(self, address: str) -> None:
        if self._keys is None and not is_loopback(address.removeprefix("tcp://").rpartition(":")[0]):
            raise InputError(
                f"{address} is not on loopback, so the bus needs keys. Make them with `affineswarm keys FOLDER`, "
                "copy the folder to each host, and name it in `network.keys` or with --keys."
            )

    def _bind(self, kind: int, address: str) -> "zmq.Socket[bytes]":
        self._require_keys(address)
        made = self._socket(kind)
        if self._keys is not None:
            if self._authenticator is None:
                from zmq.auth.thread import ThreadAuthenticator

                self._authenticator = ThreadAuthenticator(self._context)
                self._authenticator.start()
                self._authenticator.configure_curve_callback("*", self._keys)
            made.curve_publickey, made.curve_secretkey = self._keys.server
            made.curve_server = True
        try:
            made.bind(address)
        except zmq.ZMQError as error:
            raise InputError(
                f"Cannot listen on {address}: {error.strerror}. End the flight that uses it, or choose another address."
            ) from error
        return made

    def _connect(self, kind: int, address: str) -> "zmq.Socket[bytes]":
        self._require_keys(address)
        made = self._socket(kind)
        if kind == zmq.PUSH:
            made.immediate = True  # an order must not wait in a queue for the next flight's node
        if self._keys is not None:
            made.curve_publickey, made.curve_secretkey = self._keys.client
            made.curve_serverkey = self._keys.server[0]
        made.connect(address)
        return made
