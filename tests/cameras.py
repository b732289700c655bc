"""A log whose right action shows only in its cameras."""

import gymnasium
import numpy as np

import cds_jax as cds

SHAPES = {"top": (16, 16, 3), "wrist": (24, 40, 3)}
STEPS = 5


def observe(cues, clock):
    """The first cue says which half of `top` is lit, and the second how bright `wrist` is."""
    top, wrist = (np.zeros((*cues.shape[:-1], *shape), np.uint8) for shape in SHAPES.values())
    top[(cues[..., :1] > 0) == (np.arange(16) >= 8)] = 200
    wrist[cues[..., 1] > 0, 4:16, 8:24] = 250
    return {"top": top, "wrist": wrist, "clock": np.float32(clock)[..., None]}


class Cues(gymnasium.Env):
    """Pays 1 for each step whose action has the signs of both cues."""

    action_space = gymnasium.spaces.Box(-1, 1, (2,))
    observation_space = gymnasium.spaces.Dict(
        {key: gymnasium.spaces.Box(0, 255, shape, np.uint8) for key, shape in SHAPES.items()},
        clock=gymnasium.spaces.Box(0, STEPS, (1,)),
    )

    def _draw(self, clock):
        self.clock, self.cues = clock, self.np_random.choice([-1, 1], 2)
        return observe(self.cues, clock)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._draw(0), {}

    def step(self, action):
        reward = float((action * self.cues > 0).all())
        return self._draw(self.clock + 1), reward, False, self.clock == STEPS, {}


def cue_log(seed=0, obeys=True, has_state=True, episodes=40):
    """The behaviour follows the cues, or else acts at random and is paid as in `Cues`."""
    random = np.random.default_rng(seed)
    cues = random.choice([-1, 1], (episodes, STEPS + 1, 2))
    seen = observe(cues, np.tile(np.arange(STEPS + 1), (episodes, 1)))
    signs = cues[:, :-1] if obeys else random.choice([-1, 1], (episodes, STEPS, 2))
    log = {
        "observations": {key: x for key, x in seen.items() if has_state or key in SHAPES},
        "actions": signs * random.uniform(0.5, 1, signs.shape),
        "rewards": (signs == cues[:, :-1]).all(axis=-1),
    }
    return cds.load_dataset(log, cameras=True, time_axis=1)
