# The local desired state and the external pose, closed by the firmware's Mellinger controller.
version: 1
required:
  stabilizer.controller: 2
  stabilizer.estimator: 2
  flightmode.stabModeRoll: 1   # a lone descent sends angles
  flightmode.stabModePitch: 1
  flightmode.stabModeYaw: 0
defaults:
  ctrlMel.kR_z: 25000          # on the bench the stock 60000 oscillates in yaw once motors lag by 0.1 s
  locSrv.extPosStdDev: 0.001
  locSrv.extQuatStdDev: 0.05
