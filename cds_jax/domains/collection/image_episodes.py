"""Records an episode in an environment whose observations are an `image` and a `state`."""

from collections.abc import Callable

import gymnasium
import numpy as np

from cds_jax.data.images.episode import ImageEpisode

Observation = dict[str, np.ndarray]
Behaviour = Callable[[Observation], np.ndarray]


def play_episode(env: gymnasium.Env, first: Observation, behaviour: Behaviour) -> ImageEpisode:
    """From a reset that gave `first`. The last step's info must hold all tasks' `successes`."""
    observations, actions = [first], []
    while True:
        actions.append(behaviour(observations[-1]))
        observation, _, terminated, truncated, info = env.step(actions[-1])
        observations.append(observation)
        if terminated or truncated:
            images, states = (
                np.array([o[key] for o in observations]) for key in ("image", "state")
            )
            return ImageEpisode(images, np.array(actions), info["successes"], states, terminated)
