"""Goals that are given in flight: a leg to each, and the path that the legs make."""
