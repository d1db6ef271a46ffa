"""The swarm stays 2.5 m along x from a tracked wand, at the wand's height. It lands when the wand is put down.

python follow_wand.py [simulation|bench|lab]
"""

import math
import sys
from pathlib import Path
from typing import Any

import affineswarm

OFFSET = 2.5  # m along x from the wand to the formation's centre, which keeps the swarm clear of the person
MIN_ALTITUDE = 0.8  # m, below which the swarm does not follow the wand
PUT_DOWN_HEIGHT = 0.4  # m. A wand that is lower than this has been put down
MIN_MOVE = 0.1  # m that the wand must move for a new goal, so that a trembling hand gives none
PERIOD = 0.25  # s between looks at the wand
# On virtual hardware nobody carries the wand, so these faults move it.
WALKS = ["walk:wand@5+9=1,-1,1.5", "walk:wand@15+4=1,1,1", "walk:wand@24+1=1,1,0"]


def follow(swarm: affineswarm.Swarm) -> None:
    last_followed = (math.inf, 0.0, 0.0)
    while True:
        wand = swarm.others().get("wand")  # while the wand is hidden, the swarm holds by itself
        if wand and wand[2] < PUT_DOWN_HEIGHT:
            return
        if wand and math.dist(wand, last_followed) > MIN_MOVE:
            last_followed = x, y, z = wand
            try:
                swarm.go(center=[x + OFFSET, y, max(z, MIN_ALTITUDE)], wait=False)
            except affineswarm.NoSafePlan as refusal:
                print(refusal)  # the swarm keeps its last goal
        swarm.sleep(PERIOD)


def fly(where: Any = "simulation", **options: Any) -> affineswarm.FlightResult | None:
    faults = [] if where == "lab" else WALKS
    with affineswarm.connect(Path(__file__).with_name("wand.yaml"), where, faults=faults, **options) as swarm:
        swarm.take_off()
        follow(swarm)
    return swarm.result


if __name__ == "__main__":
    result = fly(*sys.argv[1:])
    sys.exit(0 if result and result.outcome == "completed" else 1)
