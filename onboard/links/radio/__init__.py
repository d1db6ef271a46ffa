"""The Crazyradio driver, which has one scheduler for each dongle.

`dongle` talks to USB. `address`, `slot_table`, `vehicle_queue` and `scheduler` have no thread, socket or clock, so
`simulate` runs them too.
"""
