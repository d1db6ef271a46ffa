"""Flight logs. Each is an MCAP file that holds its mission, plan and settings, and opens even if it was cut off."""
