"""The bench: virtual devices on 127.0.0.1, to which the real client libraries talk in their own wire protocols.

A command passes from `usb` through `radios`, `crazyradio`, `nrf51` and `crtp_queues` to `crazyflie`, and from there
into the simulated world. `server` runs that world in real time, and `launch` starts it.
"""
