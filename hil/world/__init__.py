"""The simulated vehicles, air, links and mocap system. `simulate` and the bench share them.

Flight code never imports this package. Start reading at `world.py`.
"""
