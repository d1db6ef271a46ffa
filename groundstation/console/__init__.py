"""The emergency stop console. It is a process of its own, and sends a stop straight to the nodes of every flight.

`monitor` finds the flights and passes orders on, with one `connection` for each flight. It describes them in a
`snapshot`, which `views` turns into text and `app` puts on the screen.
"""
