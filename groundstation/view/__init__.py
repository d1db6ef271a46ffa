"""The live 3-D view in a browser: a process of its own that is shown a flight, and can command nothing."""
