"""The time limits that the nodes and the ground station must agree on."""

# Seconds that a node has to restore its vehicles' parameters, or to power-cycle them, when a connection ends. A
# vehicle that does not answer takes 3 s to give up on, and several such steps may follow each other.
CLOSE_TIME = 12.0
# Seconds for which a connection stays open for a stop that a vehicle has not confirmed. The stop is repeated for as
# long as the connection is open. The firmware stops by itself within 2 s of losing its link, so this is the time that
# a person gets to plug a dongle in again and see the confirmation.
STOP_REPEAT_TIME = 30.0
