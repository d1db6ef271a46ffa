"""The ranges of the numbers that both a command's flags and the Python API take. It imports nothing, for `stop`."""

OPTION_RANGES: dict[str, tuple[float, float]] = {
    "seed": (0, 1 << 62),
    "runs": (1, 100_000),  # which takes hours, and whose results still fit in memory
    "csv_rate": (0.01, 1000),  # Hz, up to the rate of the simulated physics
    "rate": (10, 500),  # Hz, of the control loop
    "loss": (0, 0.9),  # of the packets. With more, no link could even connect
    "mocap_rate": (30, 500),  # Hz, which covers every system on the market
    "mocap_burst": (1, 16),  # frames
}
WHOLE_NUMBERS = ("seed", "runs", "mocap_burst")
