"""One process's ZeroMQ sockets. Sending never waits, and no message that arrives can raise an exception."""

import ipaddress
import os
import select
import socket
from collections import Counter
from collections.abc import Iterable
from typing import Any, Self

import zmq

from swarmbus.codec import MAX_MESSAGE_BYTES, DroppedFrame, decode, encode
from swarmbus.errors import InputError
from swarmbus.messages import VERSION, Body, Endpoint, Envelope, topic
from swarmbus.port import EnvelopeFilter

LOOPBACK = "127.0.0.1"
# The messages that may wait for one peer: two seconds of poses. A slower peer loses messages, and delays nobody.
_QUEUE_LENGTH = 200
# The most messages that one call reads from one socket, so that a flood cannot stall the caller's loop.
_BATCH_SIZE = 64
_RECONNECT_INTERVAL = 50  # ms, half of ZeroMQ's default, so that a process that starts late is found sooner
_LINGER = 100  # ms for which closing waits to send the last messages
_EVENTS, _NO_WAIT = int(zmq.EVENTS), int(zmq.NOBLOCK)  # as enums, they would cost microseconds at each use


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def endpoint_at(host: str, port: int) -> Endpoint:
    host = LOOPBACK if host == "localhost" else host
    return Endpoint(f"tcp://{host}:{port}", f"tcp://{host}:{port + 1}")


def free_ports(count: int) -> list[int]:
    """Each port is left in TIME_WAIT. So for a minute the system gives it to nobody else, but ZeroMQ may bind it."""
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
    """A `Port` on ZeroMQ. `keys` is the folder of CURVE keys, which every address off loopback needs."""

    def __init__(self, name: str, flight: str = "", keys: str = "") -> None:
        self.flight = flight
        self.sender = f"{name}-{os.urandom(4).hex()}"
        self.dropped: Counter[str] = Counter()
        self._context = zmq.Context()
        self._authenticator: Any = None
        self._keys = None
        if keys:
            from swarmbus.keys import load_keys  # it is slow to import, and most buses have no keys

            self._keys = load_keys(keys)
        self._outbox: zmq.Socket[bytes] | None = None
        self._peers: dict[str, zmq.Socket[bytes]] = {}
        self._subscribers: dict[str, zmq.Socket[bytes]] = {}
        self._inputs: list[zmq.Socket[bytes]] = []
        self._sequence = 0
        self._filter = EnvelopeFilter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
            self._authenticator = None
        self._context.destroy(linger=_LINGER)

    def serve(self, endpoint: Endpoint) -> None:
        """Bind this process's own outbox and inbox."""
        self._outbox = self._bind(zmq.PUB, endpoint.outbox)
        self._inputs.insert(0, self._bind(zmq.PULL, endpoint.inbox))  # it is read first, since stops arrive here

    def subscribe(self, address: str, kinds: Iterable[type[Body]]) -> None:
        if address not in self._subscribers:
            self._subscribers[address] = self._connect(zmq.SUB, address)
            self._inputs.append(self._subscribers[address])
        for kind in kinds:
            self._subscribers[address].subscribe(topic(kind))

    def unsubscribe(self, address: str, kinds: Iterable[type[Body]]) -> None:
        for kind in kinds:
            self._subscribers[address].unsubscribe(topic(kind))

    def dial(self, inbox: str) -> None:
        if inbox not in self._peers:
            self._peers[inbox] = self._connect(zmq.PUSH, inbox)

    def publish(self, body: Body) -> None:
        assert self._outbox is not None, "serve() comes first"
        self._outbox.send(self._pack(body), _NO_WAIT)

    def send(self, inbox: str, body: Body) -> bool:
        self.dial(inbox)
        try:
            self._peers[inbox].send(self._pack(body), _NO_WAIT)
        except zmq.Again:
            return False
        return True

    def receive(self, timeout: float = 0.0, wake: socket.socket | None = None) -> list[Envelope]:
        """Return the messages that have arrived. If there are none, wait at most `timeout` wall seconds for one.

        Another thread can end the wait by making `wake` readable.
        """
        frames = self._drain()
        if not frames and timeout > 0:
            # ZeroMQ's own poll counts in whole milliseconds, which is half the period of the fastest loop.
            waited_for: list[Any] = self._inputs if wake is None else [*self._inputs, wake]
            for source in select.select(waited_for, [], [], timeout)[0]:
                # Only the first message is read, so that it is acted on at once. The next call reads any others.
                if source is not wake:
                    try:  # noqa: SIM105 (`suppress` would add three Python calls to the way of every pose)
                        frames.append(source.recv(_NO_WAIT))
                    except zmq.Again:  # ZeroMQ also wakes its reader for its own purposes
                        pass
        envelopes = []
        for frame in frames:
            if (envelope := self._unpack(frame)) is not None:
                envelopes.append(envelope)
        return envelopes

    def _drain(self) -> list[bytes]:
        frames = []
        for source in self._inputs:
            for _ in range(_BATCH_SIZE):
                if not source.get(_EVENTS):
                    break
                frames.append(source.recv(_NO_WAIT))
        return frames

    def _pack(self, body: Any) -> bytes:
        self._sequence += 1
        return encode(Envelope(VERSION, self.flight, self.sender, self._sequence, body))

    def _unpack(self, frame: bytes) -> Envelope | None:
        try:
            envelope = decode(frame)
            reason = self._filter.reason_to_drop(envelope, self.flight)
        except DroppedFrame as dropped:
            reason = str(dropped)
        if reason is None:
            return envelope
        self.dropped[reason] += 1
        return None

    def _socket(self, kind: int) -> "zmq.Socket[bytes]":
        made: zmq.Socket[bytes] = self._context.socket(kind)
        made.hwm = _QUEUE_LENGTH
        made.maxmsgsize = 2 * MAX_MESSAGE_BYTES  # libzmq disconnects a peer that sends more than this
        made.reconnect_ivl = _RECONNECT_INTERVAL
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
