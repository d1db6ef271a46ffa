"""The poses that a mission asks for."""

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.mission.mission import Mission
from groundstation.mission.schema import GoalEntry
from groundstation.planning.geometry.curve import make_pose
from groundstation.planning.geometry.features import best_separating_angles, compose
from swarmbus.arrays import Array


def mission_poses(mission: Mission) -> list[Array]:
    """The initial formation, then each goal."""
    uses_axis = any(goal.eigenvalues for goal in mission.goals)
    angles = best_separating_angles(mission.starts) if uses_axis else (0.0, 0.0)
    return [mission.initial_transform.copy()] + [make_pose(g.center, _shape(g, angles)) for g in mission.goals]


def goal_pose(mission: Mission, goal: GoalEntry) -> Array:
    return make_pose(goal.center, _shape(goal, best_separating_angles(mission.starts) if goal.eigenvalues else (0, 0)))


def _shape(goal: GoalEntry, angles: tuple[float, float]) -> Array:
    if goal.matrix:
        return np.array(goal.matrix)
    rotation = Rotation.from_euler("xyz", goal.rotation_deg or (0, 0, 0), degrees=True).as_matrix()
    if goal.eigenvalues:
        return rotation @ compose(np.array([*goal.eigenvalues, 0, 0, 0, 0, *angles]))
    return rotation @ np.diag(goal.scale or (1.0, 1.0, 1.0))
