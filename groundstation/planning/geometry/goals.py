"""Turns a mission's initial formation and goals into affine transforms."""

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.mission.mission import Mission
from groundstation.mission.schema import GoalEntry
from groundstation.planning.geometry.curve import make_transform
from groundstation.planning.geometry.features import best_separating_angles, compose
from swarmbus.arrays import Array


def mission_transforms(mission: Mission) -> list[Array]:
    """Return the affine transform of the initial formation, and then that of each goal."""
    uses_axis = any(goal.eigenvalues for goal in mission.goals)
    angles = best_separating_angles(mission.starts) if uses_axis else (0.0, 0.0)
    return [mission.initial_transform.copy()] + [make_transform(g.center, _shape(g, angles)) for g in mission.goals]


def goal_transform(mission: Mission, goal: GoalEntry) -> Array:
    """Return the affine transform of one goal, which need not be among the mission's own."""
    return make_transform(
        goal.center, _shape(goal, best_separating_angles(mission.starts) if goal.eigenvalues else (0, 0))
    )


def _shape(goal: GoalEntry, angles: tuple[float, float]) -> Array:
    if goal.matrix:
        return np.array(goal.matrix)
    rotation = Rotation.from_euler("xyz", goal.rotation_deg or (0, 0, 0), degrees=True).as_matrix()
    if goal.eigenvalues:
        return rotation @ compose(np.array([*goal.eigenvalues, 0, 0, 0, 0, *angles]))
    return rotation @ np.diag(goal.scale or (1.0, 1.0, 1.0))
