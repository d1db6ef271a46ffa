"""The ground station: mission files, planning, running a flight, the console and reports."""
