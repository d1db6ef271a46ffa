"""Nine vehicles fly through a door. On the way, a goal inside the wall is refused, and another goal is taken.

python scripted_flight.py [simulation|bench|lab]
"""

import sys
from pathlib import Path
from typing import Any

import affineswarm


def fly(where: Any = "simulation", **options: Any) -> affineswarm.FlightResult | None:
    with affineswarm.connect(Path(__file__).with_name("door9.yaml"), where, **options) as swarm:
        swarm.take_off()
        swarm.go(center=[8.5, 0, 1], wait=False)
        while swarm.positions()[:, 0].mean() < 3:
            swarm.sleep(0.1)
        try:
            swarm.go(center=[4, 1, 1])
        except affineswarm.NoSafePlan as refusal:
            print(refusal)  # the swarm flies on to its last goal
        swarm.go(center=[7, 0.5, 1.4], rotation_deg=[0, 0, 45], heading_deg=90)
        print(f"At {swarm.positions().mean(axis=0).round(2)} after {swarm.t:.1f} s")
        swarm.land()
    return swarm.result


if __name__ == "__main__":
    result = fly(*sys.argv[1:])
    sys.exit(0 if result and result.outcome == "completed" else 1)
