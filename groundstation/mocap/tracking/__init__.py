"""Find each vehicle's pose in a cloud of unlabelled markers.

Where the tracker is in doubt, it gives no pose. The firmware's estimator has no test for outliers, so a gap is safer
than a wrong guess. Start reading at `tracker.py`. Where no other reason is given, the constants of this package were
tuned on simulated flights with reflections and ghost points, and checked on recorded clouds.
"""
