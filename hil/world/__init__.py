"""Simulated vehicles, air and mocap. `simulate` and the bench share them; flight code never imports them."""
