# Thrust and body rates, closed by the firmware's rate loop.
version: 1
required:
  stabilizer.controller: 1     # only the PID controller follows roll and pitch rates
  stabilizer.estimator: 1      # no position is sent, so a Kalman filter would diverge and reset in flight
  flightmode.stabModeRoll: 0   # rates in the RPYT packet, for firmware that lacks the manual one
  flightmode.stabModePitch: 0
  flightmode.stabModeYaw: 0
defaults: {}
