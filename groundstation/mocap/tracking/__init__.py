"""From a cloud of unlabelled markers to each vehicle's pose. Where it is in doubt, it gives none."""
