"""One vehicle's flight code, and the node that hosts it for one vehicle or several."""
