"""The swarm keeps 2.5 m along x from a tracked wand, at its height. Putting the wand down lands it.

python follow_wand.py [simulation|bench|lab]
"""

import math
import sys
from pathlib import Path
from typing import Any

import affineswarm

AHEAD, PUT_DOWN, LEAST_MOVE = 2.5, 0.4, 0.1  # m
# Virtual hardware has nobody to carry the wand.
WALKS = ["walk:wand@5+9=1,-1,1.5", "walk:wand@15+4=1,1,1", "walk:wand@24+1=1,1,0"]


def follow(swarm: affineswarm.Swarm) -> None:
    asked = (math.inf, 0.0, 0.0)
    while True:
        wand = swarm.others().get("wand")  # while it is hidden, the swarm holds by itself
        if wand and wand[2] < PUT_DOWN:
            return
        if wand and math.dist(wand, asked) > LEAST_MOVE:
            asked = x, y, z = wand
            try:
                swarm.go(center=[x + AHEAD, y, max(z, 0.8)], wait=False)
            except affineswarm.NoSafePlan as refusal:
                print(refusal)  # it keeps the last goal
        swarm.sleep(0.25)


def fly(where: Any = "simulation", **options: Any) -> affineswarm.FlightResult | None:
    faults = [] if where == "lab" else WALKS
    with affineswarm.connect(Path(__file__).with_name("wand.yaml"), where, faults=faults, **options) as swarm:
        swarm.take_off()
        follow(swarm)
    return swarm.result


if __name__ == "__main__":
    result = fly(*sys.argv[1:])
    sys.exit(0 if result and result.outcome == "completed" else 1)
