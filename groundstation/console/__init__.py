"""The emergency stop console: a process of its own that talks straight to the nodes."""
