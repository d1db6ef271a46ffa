"""What the console, `affineswarm stop` and a session use to give orders and to stop the motors."""
