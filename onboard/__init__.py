"""The flight code of one vehicle, and the node that runs it for one vehicle or for several."""
