"""The ant looks the same after a quarter turn, so a gait for one direction serves for four."""

import functools

import numpy as np

from cds_jax.domains.antmaze.ant import POSITIONS, VELOCITIES

# Legs run anticlockwise, hip then ankle. The ankles of the second and third bend the other way.
JOINT_SIGNS = np.diag([1, 1, 1, -1, 1, -1, 1, 1])
MOTOR_OF_JOINT = np.roll(np.eye(8), 2, axis=0)  # The last leg's motors come first.
PLANE_VECTORS = (0, 4, 15, 18)  # Where the state has an (x, y): position, tilt, speed and spin.
JOINTS = (7, 21)  # Where it has the joints' angles, and their speeds.


@functools.cache
def quarter_turns(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that turn a state clockwise, and that turn an action for that state back."""
    plane = np.linalg.matrix_power([[0, 1], [-1, 0]], count)
    joints = JOINT_SIGNS @ np.roll(np.eye(8), -2 * count, axis=0) @ JOINT_SIGNS
    state = np.eye(POSITIONS + VELOCITIES)
    for starts, block in ((PLANE_VECTORS, plane), (JOINTS, joints)):
        for start in starts:
            state[start : start + len(block), start : start + len(block)] = block
    return state, MOTOR_OF_JOINT @ joints.T @ MOTOR_OF_JOINT.T
