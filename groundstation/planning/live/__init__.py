"""Plans for goals that are given in flight: a leg to each goal, and the path that the legs make together."""
