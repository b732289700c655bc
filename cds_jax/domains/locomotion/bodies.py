"""The three bodies and their three tasks' rewards (appendix B.2).

An observation is Gymnasium's positions and velocities, then two readings from the step that led to
it: the speed along x, and the contact cost. Rewards need them, and networks ignore them.
"""

import dataclasses

import numpy as np

SPEED, CONTACT = -2, -1
TASKS = ("forward", "backward", "jump")


@dataclasses.dataclass(frozen=True)
class Body:
    """One robot, and the constants of its rewards."""

    env_id: str
    size: int  # Of Gymnasium's observation without contact forces.
    speed_column: int
    seconds_per_step: float
    control_cost: float
    initial_height: float
    jump_weight: float
    jump_speed_cost: float = 1.0
    contact_cost: float = 0.0
    healthy_heights: tuple[float, float] = (-np.inf, np.inf)
    healthy_angle: float = np.inf
    alive_bonus: float = 0.0
    speed_cap: float | None = None

    def reward(
        self, task: str, _: np.ndarray, actions: np.ndarray, next_observations: np.ndarray
    ) -> np.ndarray:
        speed = next_observations[:, SPEED]
        if task == "jump":
            rise = next_observations[:, 0] - self.initial_height
            gain = self.jump_weight * rise - self.jump_speed_cost * np.abs(speed)
        else:
            gain = np.minimum(speed if task == "forward" else -speed, self.speed_cap or np.inf)
        effort = self.control_cost * np.square(actions).sum(axis=1)
        return gain + self.alive_bonus - effort - self.contact_cost * next_observations[:, CONTACT]

    def fallen(self, _: np.ndarray, __: np.ndarray, next_observations: np.ndarray) -> np.ndarray:
        height, angle = next_observations[:, 0], np.abs(next_observations[:, 1])
        low, high = self.healthy_heights
        return (height <= low) | (height >= high) | (angle >= self.healthy_angle)


BODIES = {
    "walker2d": Body(
        "Walker2d-v5",
        size=17,
        speed_column=8,
        seconds_per_step=0.008,
        control_cost=0.001,
        initial_height=1.25,
        jump_weight=10.0,
        healthy_heights=(0.8, 2.0),
        healthy_angle=1.0,
    ),
    "halfcheetah": Body(
        "HalfCheetah-v5",
        size=17,
        speed_column=8,
        seconds_per_step=0.05,
        control_cost=0.1,
        initial_height=0.0,
        jump_weight=15.0,
        jump_speed_cost=0.0,
    ),
    "ant": Body(
        "Ant-v5",
        size=27,
        speed_column=13,
        seconds_per_step=0.05,
        control_cost=0.5,
        # Its standing height. It is dropped from 0.75, and against that only dying would pay.
        initial_height=0.55,
        jump_weight=10.0,
        contact_cost=0.005,
        healthy_heights=(0.2, 1.0),
    ),
}


def with_readings(body: Body, observations: np.ndarray, speed: np.ndarray | float) -> np.ndarray:
    """Our observations from Gymnasium's or D4RL's, which may end in clipped contact forces."""
    ours = np.empty((*observations.shape[:-1], body.size + 2), np.float32)
    ours[..., : body.size] = observations[..., : body.size]
    ours[..., SPEED] = speed
    ours[..., CONTACT] = np.square(observations[..., body.size :]).sum(axis=-1)
    return ours
