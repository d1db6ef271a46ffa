# The local desired state and the external pose, closed by the firmware's Mellinger controller.
version: 1
required:
  stabilizer.controller: 2
  stabilizer.estimator: 2
  ctrlMel.ki_xy: 0             # it would integrate the distance from the origin while attitude packets spool up
  ctrlMel.ki_z: 0
  flightmode.stabModeRoll: 1   # a lone descent sends angles
  flightmode.stabModePitch: 1
  flightmode.stabModeYaw: 0
defaults:
  ctrlMel.kR_z: 25000          # on the bench the stock 60000 oscillates in yaw once motors lag by 0.1 s
  locSrv.extPosStdDev: 0.001
  locSrv.extQuatStdDev: 0.05
  kalman.pNAcc_xy: 0.75        # it feels neither drag nor gusts, so it must lean on poses more than the stock 0.5 does
  kalman.mNGyro_rollpitch: 0.12
# Defaults too, multiplied by the vehicle's mass. The level ones are under half of stock: the firmware's estimate trails
# under drag and gusts, so the node adds the rest from the mocap. A stiffer kp_z bounces on slow, strong motors.
for_each_kilogram:
  ctrlMel.kp_xy: 5
  ctrlMel.kd_xy: 2.35
  ctrlMel.kp_z: 26
  ctrlMel.kd_z: 13
# The node's loop is tuned round these defaults, so a fleet's own are used only within a factor of 1.25, or of this.
leeway:
  locSrv.extPosStdDev: 3
  locSrv.extQuatStdDev: 12     # down to the firmware's own
