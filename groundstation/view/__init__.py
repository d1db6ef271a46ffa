"""The live 3-D view in a browser. It is a process of its own that is shown a flight and can command nothing.

`feed` runs in the session and publishes frames on the bus. `server` is the view's process, which draws them with viser.
"""
