"""Finds a collision-free polyline between two affine transforms, or the reason why there is none.

`route.py` runs the search. It first tries A* (`astar.py`) on a lattice of positions (`roadmap.py`) and a library of
shapes (`shapes.py`). Where that fails it tries the sampling search (`sampling_route.py`). Its constants are heuristic:
they affect which route is found and how soon, but never whether a certified plan is safe.
"""
