# The local desired state and the external pose, closed by the firmware's Mellinger controller.
version: 1
required:
  stabilizer.controller: 2
  stabilizer.estimator: 2
  flightmode.stabModeRoll: 1   # a lone descent sends angles
  flightmode.stabModePitch: 1
  flightmode.stabModeYaw: 0
  supervisor.tmblChckEn: 1
defaults:
  locSrv.extPosStdDev: 0.001
  locSrv.extQuatStdDev: 0.05
