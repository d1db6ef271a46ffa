# The node sends the desired state and the external pose. The firmware's Mellinger controller closes the loop.
version: 1
required:
  stabilizer.controller: 2
  stabilizer.estimator: 2
  ctrlMel.ki_xy: 0             # it would integrate the distance from the origin while attitude packets spool up
  ctrlMel.ki_z: 0
  flightmode.stabModeRoll: 1   # a failsafe descent sends angles
  flightmode.stabModePitch: 1
  flightmode.stabModeYaw: 0
defaults:
  ctrlMel.kR_z: 25000          # on the bench the stock 60000 oscillates in yaw once motors lag by 0.1 s
  locSrv.extPosStdDev: 0.001
  locSrv.extQuatStdDev: 0.05
  kalman.pNAcc_xy: 0.75        # the filter models neither drag nor gusts, so it must trust poses more than at the stock 0.5
  kalman.mNGyro_rollpitch: 0.12
# These are defaults too, and are multiplied by the vehicle's mass. The horizontal gains are under half of the stock
# values, because the firmware's estimate lags under drag and gusts. The node adds the rest from the mocap.
# A higher kp_z makes a vehicle with slow, strong motors bounce.
for_each_kilogram:
  ctrlMel.kp_xy: 5
  ctrlMel.kd_xy: 2.35
  ctrlMel.kp_z: 26
  ctrlMel.kd_z: 13
# The node's loop is tuned around these defaults. So a fleet's own value is used only if it is within a factor of 1.25
# of the default, or within the factor given here.
leeway:
  locSrv.extPosStdDev: 3
  locSrv.extQuatStdDev: 12     # this reaches down to the firmware's own default
