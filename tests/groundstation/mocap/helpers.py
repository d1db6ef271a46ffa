"""Mocap servers on the loopback interface, recorded packets, and simulated arrival times."""

import contextlib
import select
import socket
import threading

import numpy as np

from hil.bench.mocap_servers import NatNetServer, udp_socket, unused_udp_port
from hil.bench.qualisys import QualisysServer
from tests.support import SHARED

NAMES = ["cf1", "cf2", "cf3", "cf4"]
POSES = np.array([[k, 2 * k, 0.5, 0, 0.6, 0, 0.8] for k in range(4)])
POSES[2] = np.nan
RECORDED = [0.1744466, 1.4471314, -0.7343040, -0.05459423, 0.5099482, 0.04370357, -0.8573577]


def recorded(name):
    return (SHARED / f"data/natnet/{name}_v3.bin").read_bytes()


@contextlib.contextmanager
def serving(server, stream=lambda server: server.stream(POSES, 0.0)):
    """Run a bench server in a thread, call `stream` about 100 times a second, and yield the server's port."""
    done = threading.Event()

    def serve():
        while not done.is_set():
            if select.select([server.socket], [], [], 0.01)[0]:
                server.answer()
            stream(server)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield server.socket.getsockname()[1]
    finally:
        done.set()
        thread.join()
        server.socket.close()


def motive(version=(4, 1), names=NAMES):
    return NatNetServer(udp_socket(), unused_udp_port(), names, version)


STREAMS = [(60, 1), (100, 1), (120, 1), (360, 1), (60, 2), (120, 4), (240, 8), (360, 4), (360, 8)]


def delivered(rate, burst, *, jitter=0.002, held=0.005, lost=0.01, gap=0.0):
    """Return when the frames of half a minute were taken, and when they arrive. Any gap begins at 10 s."""
    random, count = np.random.default_rng(0), 30 * rate
    taken, last = np.arange(count) / rate, np.arange(count) // burst * burst
    late = (burst - 1) / rate + random.exponential(jitter, count)[last] + 0.025 * (random.random(count) < held)
    kept = (random.random(count) >= lost) & ~((taken > 10) & (taken < 10 + gap))
    return taken[kept], np.maximum.accumulate((taken[last] + late)[kept])


CLOUD = np.array([[1.0, 2.0, 0.5], [-0.25, 0.0, 3.0]])


def qtm():
    return QualisysServer(socket.create_server(("127.0.0.1", 0)), NAMES)
