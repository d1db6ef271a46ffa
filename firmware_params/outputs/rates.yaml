# The node sends thrust and body rates. The firmware's rate controller closes the loop.
version: 1
required:
  stabilizer.controller: 1     # only the PID controller follows roll and pitch rates
  stabilizer.estimator: 1      # no position is sent, so a Kalman filter would diverge and reset in flight
  flightmode.stabModeRoll: 0   # rates in the RPYT packet, for firmware that lacks the manual packet
  flightmode.stabModePitch: 0
  flightmode.stabModeYaw: 0
defaults: {}
