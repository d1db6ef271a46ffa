import subprocess
import sys

import msgpack
import pytest
import zmq

from swarmbus.bus import Bus, endpoint_at, free_endpoints
from swarmbus.codec import MAX_MESSAGE_BYTES
from swarmbus.errors import InputError
from swarmbus.keys import create_keys
from swarmbus.messages import MotorCommand, Order, Ping, Poses, Wrench
from tests.support import until


def frame(sequence, body, flight="today", version=1):
    envelope = {"version": version, "flight": flight, "sender": "someone", "sequence": sequence, "body": body}
    return b"topic " + msgpack.packb(envelope)


def ping(sent):
    return {"kind": "ping", "sent": sent}


def test_what_is_wrong_is_dropped_and_counted_and_the_rest_gets_through(tmp_path):
    (endpoint,) = free_endpoints(1)
    with Bus("node", "today") as bus, zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        bus.serve(endpoint)
        sender.connect(endpoint.inbox)
        for data in (
            frame(5, ping(1.0)),
            b"",
            b"ping \xc1 not msgpack",
            b"ping " + b"\x91" * 100_000,
            frame(6, ping(float("nan"))),
            frame(7, {"kind": "unheard of"}),
            b"x" * (MAX_MESSAGE_BYTES + 1),
            frame(8, ping(2.0), flight="yesterday"),
            frame(9, ping(2.0), flight=""),
            frame(10, ping(2.0), version=2),
            frame(4, ping(2.0)),
            frame(11, {"kind": "order", "order": "hold"}, flight=""),
            frame(1, {"kind": "order", "order": "stop", "later_field": 1}),
        ):
            sender.send(data)
        heard = []
        until(lambda: heard.extend(envelope.body for envelope in bus.receive(0.01)) or len(heard) == 3)
    assert heard == [Ping(1.0), Order("hold"), Order("stop")]
    assert bus.dropped == {"malformed": 5, "oversized": 1, "other_flight": 2, "other_version": 1, "out_of_order": 1}


def test_a_motor_driver_needs_only_zeromq_and_msgpack():
    (endpoint,) = free_endpoints(1)
    with Bus("node", "today") as bus, zmq.Context() as context, context.socket(zmq.SUB) as driver:
        bus.serve(endpoint)
        driver.connect(endpoint.outbox)
        driver.subscribe(b"wrench ")
        wrench = Wrench(2.0, 1.5, [MotorCommand("cf1", "wrench", 0.3, (1e-4, 0.0, 0.0), (0.0, 0.0))])
        until(lambda: bus.publish(wrench) or driver.poll(10))
        message = msgpack.unpackb(driver.recv().partition(b" ")[2])
    command = {"vehicle": "cf1", "mode": "wrench", "thrust": 0.3, "torque": [1e-4, 0, 0], "angles": [0, 0]}
    assert (message["version"], message["flight"]) == (1, "today")
    assert message["body"] == {"kind": "wrench", "stamp": 2.0, "pose_stamp": 1.5, "commands": [command]}


def test_a_subscriber_that_never_reads_loses_messages_and_holds_up_nobody():
    (endpoint,) = free_endpoints(1)
    with Bus("mocap") as bus, Bus("slow") as slow:
        bus.serve(endpoint)
        slow.subscribe(endpoint.outbox, (Poses,))
        until(lambda: bus.publish(Poses(0.0, b"")) or slow.receive(0.01))
        for number in range(5000):  # 100 MB, far more than any queue on the way holds
            bus.publish(Poses(number, bytes(20_000)))
        received = 0
        while batch := slow.receive(0.5):
            received += len(batch)
    assert 0 < received < 2500


@pytest.mark.parametrize("host", ["0.0.0.0", "192.0.2.1", "*"])
def test_nothing_leaves_loopback_without_keys(host):
    with Bus("node") as bus:
        with pytest.raises(InputError, match="affineswarm keys"):
            bus.serve(endpoint_at(host, 7800))
        with pytest.raises(InputError, match="affineswarm keys"):
            bus.dial(endpoint_at(host, 7800).inbox)


def test_only_clients_with_the_labs_key_are_heard(tmp_path):
    for name in ("lab", "stranger"):
        create_keys(tmp_path / name)
    (tmp_path / "stranger/server.key_secret").write_bytes((tmp_path / "lab/server.key_secret").read_bytes())
    (endpoint,) = free_endpoints(1)
    with (
        Bus("node", keys="lab") as node,
        Bus("a", keys="lab") as known,
        Bus("b", keys="stranger") as unknown,
        Bus("c") as plain,
    ):
        node.serve(endpoint)
        heard = []

        def all_try():
            for number, client in enumerate((known, unknown, plain)):
                client.send(endpoint.inbox, Ping(number))
            heard.extend(envelope.body.sent for envelope in node.receive(0.01))
            return len(heard) > 50

        until(all_try)
    assert set(heard) == {0}
    assert (tmp_path / "lab/client.key_secret").stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="already holds keys"):
        create_keys(tmp_path / "lab")


@pytest.mark.processes
def test_a_stop_loads_no_heavy_library():
    code = "import sys, affineswarm.__main__; print({'numpy', 'numba', 'typer', 'rich', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
