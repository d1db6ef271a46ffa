"""What every process shares: messages with their arrays, events and errors; sockets; the clock."""
