"""How well screening ranks data whose worth is known, without any training.

PUSHT=pusht.zarr python -m results.needles.ranking DATA_FOLDER EXPERIMENT,... SEED

An experiment is one of the needles, or `humanoid` or `door`. Those are real demonstrations from the
folder, among which faulty episodes are planted.
"""

import dataclasses
import sys

import numpy as np
from scipy.stats import mannwhitneyu

import cds_jax as cds
from cds_jax.data.dataset import concatenate
from cds_jax.data.screening import KEPT
from cds_jax.installation import commit
from results.needles.needle import weigh
from results.needles.run import FIRST_TUNING_SEED, load
from results.store import replace

DEMONSTRATIONS = {"humanoid": "lerobot/g1_bottle_v2", "door": "minari/D4RL/door/human-v2"}
FAULTS, PLANTED_SHARE = ("random actions", "frozen", "reversed"), 0.2


def faulty(episode: cds.Dataset, fault: str, random: np.random.Generator) -> cds.Dataset:
    states, actions, outcomes = episode.observations, episode.actions, episode.next_observations
    if fault == "random actions":
        actions = random.uniform(actions.min(axis=0), actions.max(axis=0), actions.shape)
    elif fault == "frozen":
        rows = np.full(len(episode), random.integers(len(episode)))
        states, actions, outcomes = states[rows], actions[rows], states[rows]
    else:
        states, actions, outcomes = outcomes[::-1], actions[::-1], states[::-1]
    return dataclasses.replace(
        episode, observations=states, actions=actions.astype("f4"), next_observations=outcomes
    )


def planted(path: str, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each fault, the weights of the real episodes and of the faulty ones, all as own data."""
    log, random = cds.load_dataset(path), np.random.default_rng(seed)
    log = dataclasses.replace(log, rewards=None, files=())
    count = round(PLANTED_SHARE * log.num_episodes / len(FAULTS))
    faults = np.array([""] * log.num_episodes, object)
    faults[random.permutation(len(faults))[: count * len(FAULTS)]] = np.repeat(FAULTS, count)
    episodes = [log.select(log.episode_ids == i) for i in range(len(faults))]
    mixed = [faulty(x, y, random) if y else x for x, y in zip(episodes, faults, strict=True)]
    found = weigh(cds.Task("shown", concatenate(mixed)), None).episodes.sort_by("episode_index")
    weights = found["weight"].to_numpy()
    return {fault: (weights[faults == ""], weights[faults == fault]) for fault in FAULTS}


def main(folder: str, names: str, seed: str) -> None:
    for name in names.split(","):
        if name in DEMONSTRATIONS:
            found = planted(f"{folder}/{DEMONSTRATIONS[name]}", int(seed))
            pairs = {f"{name}, {fault}": x for fault, x in found.items()}
        else:
            needle = load(name, int(seed))
            frames = weigh(needle.task, needle.pool).frames
            weights = frames["weight"].to_numpy()[-len(needle.pool) :]
            pairs = {name: (weights[needle.useful], weights[~needle.useful])}
        for experiment, (good, bad) in pairs.items():
            auc = mannwhitneyu(good, bad).statistic / len(good) / len(bad)
            shares = {"auc": auc, "kept_useful": np.mean(good >= KEPT)}
            row = {
                k: f"{x:.3f}" for k, x in (shares | {"kept_harmful": np.mean(bad >= KEPT)}).items()
            }
            print(experiment, row, flush=True)
            if int(seed) < FIRST_TUNING_SEED:
                replace("rankings", [row | {"commit": commit()}], experiment=experiment, seed=seed)


if __name__ == "__main__":
    main(*sys.argv[1:])
