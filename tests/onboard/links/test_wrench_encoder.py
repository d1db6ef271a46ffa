import math

import msgspec
import numpy as np

from onboard.links.wrench_encoder import WrenchEncoder
from onboard.records import COMMAND, Drive
from swarmbus.messages import MotorCommand

MODES = {Drive.OFF: "off", Drive.STOP: "stop", Drive.WRENCH: "wrench", Drive.LEVEL: "level"}


def test_the_bytes_are_those_of_the_ordinary_encoder_whatever_the_names_modes_and_numbers():
    random, names = np.random.default_rng(1), ["a", "Ünïcode ☂", "n" * 300, *map(str, range(17))]
    encoder, commands = WrenchEncoder(names), np.zeros(len(names), COMMAND)
    for tick in range(40):
        if tick % 4 == 0:
            commands["drive"] = random.choice(list(MODES), len(names))
        for field in ("thrust", "torque", "angles"):
            numbers = [*random.normal(size=20), 0.0, -0.0, 1e-310, math.inf, math.nan]
            commands[field] = random.choice(numbers, commands[field].shape)
        columns = (commands[field].tolist() for field in ("drive", "thrust", "torque", "angles"))
        expected = [MotorCommand(name, MODES[drive], *rest) for name, drive, *rest in zip(names, *columns, strict=True)]
        assert bytes(encoder.encode(commands)) == msgspec.msgpack.encode(expected)
