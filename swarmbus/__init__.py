"""What every process shares: messages, sockets, the clock, the event table and the leader reference."""
