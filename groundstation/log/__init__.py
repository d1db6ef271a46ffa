"""Flight logs: MCAP files that hold their mission, plan and settings, and that open however they were cut short."""
