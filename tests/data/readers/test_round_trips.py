"""Clean logs of awkward systems, in every format and layout, come back exactly."""

import csv
import datetime
import json
import pathlib
import tempfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import zarr

from cds_jax import load_dataset

# Each gives the next observation from the path so far and the actions so far.
SYSTEMS = {
    "cyclic": lambda x, u: 3 * np.sin(np.pi * (len(x) / 2 + np.arange(2) / 2)) + 0.01 * u[-1],
    "delayed": lambda x, u: 0.95 * x[-3] + u[-3] if len(x) > 2 else x[-1],
    "constant": lambda x, u: x[-1],
    "saturating": lambda x, u: np.clip(x[-1] + u[-1] + 0.5, -2, 2),
    "sparse": lambda x, u: x[-1] + 0.1 * u[-1],
    "at rest": lambda x, u: x[-1] + 0.1 * u[-1],
    "tiny": lambda x, u: x[-1] + u[-1],
}


def play(system, random, is_even):
    """Episodes with one observation more than actions."""
    shortest, longest = (2, 4) if system == "tiny" else (20, 60)
    lengths = random.integers(shortest, longest, random.integers(1, 3 if system == "tiny" else 7))
    episodes = []
    for steps in lengths[[0] * len(lengths)] if is_even else lengths:
        actions, path = random.uniform(-1, 1, (steps, 2)), [random.uniform(-2, 2, 2)]
        rewards = random.uniform(-1, 1, steps)
        if system == "at rest":
            still = random.integers(1, 5)
            path[0], actions[:still], actions[-still:] = np.zeros(2), 0, 0
        if system == "constant":
            actions[:], rewards[:] = 0.5, 1
        if system == "sparse":
            rewards = np.append(np.zeros(steps - 1), 10.0 * random.integers(2))
        for step in range(steps):
            path.append(SYSTEMS[system](path, actions[: step + 1]))
        if system == "at rest":
            rewards = -abs(actions).sum(axis=1)
        ending = np.arange(steps) == steps - 1
        is_terminal = bool(random.integers(2))
        episodes.append(
            {
                "obs": np.float32(path),
                "action": np.float32(actions),
                "reward": np.float32(rewards),
                "terminated": ending & is_terminal,
                "truncated": ending & (not is_terminal),
            }
        )
    return episodes


def expected(episodes, has_outcomes):
    """One row for each transition, by plain loops."""
    rows = []
    for episode in episodes:
        for step, reward in enumerate(episode["reward"]):
            before, after = episode["obs"][step : step + 2]
            is_terminal = episode["terminated"][step]
            if step == len(episode["reward"]) - 1 and not has_outcomes:
                after, is_terminal = before, is_terminal or reward == 10
                if not is_terminal:
                    continue
            rows.append([*before, *episode["action"][step], reward, *after, is_terminal])
    return sorted(rows)


def joined(episodes):
    return {name: np.concatenate([episode[name] for episode in episodes]) for name in episodes[0]}


def paired(episode):
    return episode | {"obs": episode["obs"][:-1]}


def stored(episode):
    return paired(episode) | {"next_obs": episode["obs"][1:]}


def counted(episodes, form):
    counters = [np.arange(len(form(episode)["obs"])) for episode in episodes]
    return joined(
        [
            form(episode) | {"episode": np.full_like(steps, number), "step": steps}
            for number, (episode, steps) in enumerate(zip(episodes, counters, strict=True))
        ]
    )


def with_placeholder(episode, is_first, value=np.nan):
    """One row more, whose action and reward are `value`. The flags stay on the last row."""

    def extended(name, column):
        if column.dtype == bool:
            return np.append(False, column)
        return np.insert(column, 0 if is_first else len(column), value, axis=0)

    return {name: x if name == "obs" else extended(name, x) for name, x in episode.items()}


def with_reset_row(episode):
    return {n: x if n == "obs" else np.insert(x, len(x), 0, axis=0) for n, x in episode.items()}


def stacked(episodes, form, axis):
    return {name: np.stack([form(e)[name] for e in episodes], axis) for name in form(episodes[0])}


def padded(episodes):
    def pad(episode):
        fill = {name: np.nan if x.dtype != bool else 0 for name, x in episode.items()}
        return {n: np.insert(x, [len(x)] * (64 - len(x)), fill[n], 0) for n, x in episode.items()}

    return stacked(episodes, lambda episode: pad(stored(episode)), 0)


def shuffled(log):
    order = np.random.default_rng(0).permutation(len(log["obs"]))
    return {name: column[order] for name, column in log.items()}


def timed(episodes):
    log = joined([paired(episode) for episode in episodes])
    seconds = np.arange(len(log["obs"])) + np.random.default_rng(0).uniform(0, 0.2, len(log["obs"]))
    start = datetime.datetime(2024, 3, 4, 23, 59, 30)
    times = [start + datetime.timedelta(seconds=second) for second in seconds]
    return log | {"timestamp": np.array([t.strftime("%d/%m/%Y %H:%M:%S.%f") for t in times], "S")}


def ring(episodes):
    log = joined([paired(episode) for episode in episodes])
    return {n: np.roll(x, 1, axis=0) for n, x in log.items()} | {"pos": 1, "full": True}


# Each gives the arrays and the arguments that they need, and says whether outcomes are logged.
LAYOUTS = {
    "paired": lambda e: (joined([*map(paired, e)]), {}, False),
    "stored": lambda e: (joined([*map(stored, e)]), {}, True),
    "shuffled": lambda e: (shuffled(joined([*map(stored, e)])), {}, True),
    "shuffled with counters": lambda e: (shuffled(counted(e, paired)), {}, False),
    "shuffled with times": lambda e: (shuffled(timed(e)), {}, False),
    "final rows": lambda e: (counted(e, lambda x: with_placeholder(x, False)), {}, True),
    "first rows": lambda e: (joined([with_placeholder(x, True) for x in e]), {}, True),
    "first rows of zeros": lambda e: (
        joined([with_placeholder(x, True, 0) for x in e]),
        {"previous_actions": True},
        True,
    ),
    "autoreset": lambda e: (joined([*map(with_reset_row, e)]), {"autoreset": True}, True),
    "interleaved": lambda e: (
        {n: x.reshape(-1, *x.shape[2:]) for n, x in stacked(e, paired, 1).items()},
        {"num_envs": len(e)},
        False,
    ),
    "steps by envs": lambda e: (stacked(e, paired, 1), {"time_axis": 0}, False),
    "episodes by steps": lambda e: (stacked(e, dict, 0), {}, True),
    "padded": lambda e: (padded(e), {"time_axis": 1}, True),
    "ring": lambda e: (ring(e), {}, False),
}
EVEN = ("interleaved", "steps by envs", "episodes by steps")
NO_TABLE = (*EVEN[1:], "padded", "ring")


def as_arrow(log):
    return pa.table({name: list(x) if x.ndim > 1 else x for name, x in log.items()})


def write_hdf5(path, log):
    with h5py.File(path, "w") as file:
        file.update(log)


def write_npz(path, log):
    with open(path, "wb") as file:
        np.savez(file, **log)


def write_csv(path, log, delimiter=","):
    columns = {}
    for name, x in log.items():
        columns |= {f"{name}_{i}": x[:, i] for i in range(2)} if x.ndim > 1 else {name: x}
    cells = np.char.replace(np.stack([x.astype(str) for x in columns.values()], 1), "nan", "")
    with open(path, "w", newline="") as file:
        cells = np.char.replace(cells, ".", ",") if delimiter == ";" else cells
        csv.writer(file, delimiter=delimiter).writerows([columns, *cells])


def write_parquet(path, log):
    texts = {name: x.astype(str) for name, x in log.items() if x.dtype.kind == "S"}
    pq.write_table(as_arrow(log | texts), path, row_group_size=50)


CONTAINERS = {
    "arrays": None,
    "hdf5": write_hdf5,
    "npz": write_npz,
    "csv": write_csv,
    "european csv": lambda path, log: write_csv(path, log, ";"),
    "parquet": write_parquet,
}


def write_groups(path, episodes, spell):
    write_hdf5(path, {spell(i, n): x for i, e in enumerate(episodes) for n, x in e.items()})


def write_d3rlpy(path, episodes):
    arrays = {"columns": [0], "num_episodes": len(episodes)}
    for i, e in enumerate(map(paired, episodes)):
        arrays |= {f"observations_{i}": e["obs"], f"actions_{i}": e["action"]}
        arrays |= {f"rewards_{i}": e["reward"][:, None], f"terminated_{i}": e["terminated"][-1]}
    write_hdf5(path, arrays)


def write_folder(path, episodes, form=dict):
    path.mkdir()
    for number, episode in enumerate(episodes):
        np.savez(path / f"{number}.npz", **form(episode))


def as_rlds(episode):
    ending = episode["terminated"] | episode["truncated"]
    return paired(episode) | {"is_first": np.roll(ending, 1), "is_last": ending}


def write_minari(path, episodes):
    names = {"obs": "observations", "action": "actions", "reward": "rewards"}
    for number, episode in enumerate(map(with_reset_row, episodes)):
        (path / str(number)).mkdir(parents=True)
        table = as_arrow({names.get(name, name): x for name, x in episode.items()})
        pyarrow.feather.write_feather(table, path / f"{number}/part-0.arrow")
    (path / "metadata.json").write_text(json.dumps({"total_episodes": len(episodes)}))


def write_imitation(path, episodes):
    log, stops = joined(episodes), np.cumsum([len(episode["action"]) for episode in episodes])
    arrays = {"obs": log["obs"], "acts": log["action"], "rews": log["reward"]}
    write_npz(path, arrays | {"indices": stops[:-1], "terminals": log["terminated"]})


def write_zarr(path, episodes):
    arrays = {f"data/{name}": x for name, x in joined([*map(paired, episodes)]).items()}
    arrays["meta/episode_ends"] = np.cumsum([len(episode["action"]) for episode in episodes])
    root = zarr.open_group(path, mode="w")
    for name, array in arrays.items():
        root.create_array(name, data=array, config={"write_empty_chunks": True})


def write_lerobot(path, episodes):
    names = {"obs": "observation.state", "episode": "episode_index", "step": "frame_index"}
    log = {names.get(n, f"next.{n}"): x for n, x in counted(episodes, paired).items()}
    log |= {"action": log.pop("next.action"), "timestamp": np.float32(log["frame_index"] / 30)}
    for folder in ("data", "meta"):
        (path / folder).mkdir(parents=True)
    write_parquet(path / "data/0.parquet", log)
    features = {n: {"dtype": str(x.dtype), "shape": x.shape[1:] or [1]} for n, x in log.items()}
    info = {"codebase_version": "v3.0", "features": features, "total_episodes": len(episodes)}
    (path / "meta/info.json").write_text(json.dumps(info))


# Formats with a layout of their own, and whether it logs outcomes.
FORMATS = {
    "groups": (lambda path, e: write_groups(path, e, "episode_{}/{}".format), True),
    "robomimic": (
        lambda path, e: write_groups(path, map(stored, e), "data/demo_{}/{}".format),
        True,
    ),
    "d3rlpy": (write_d3rlpy, False),
    "folder": (write_folder, True),
    "rlds": (lambda path, e: write_folder(path, e, as_rlds), False),
    "minari": (write_minari, True),
    "imitation": (write_imitation, True),
    "zarr": (write_zarr, False),
    "lerobot": (write_lerobot, False),
}


def assert_loads(write, log, episodes, options, has_outcomes, case):
    with tempfile.TemporaryDirectory() as folder:
        if write:
            write(pathlib.Path(folder) / "log", log)
        data = load_dataset(f"{folder}/log" if write else log, **options)
    columns = data.observations, data.actions, data.rewards, data.next_observations, data.terminals
    assert sorted(np.column_stack(columns).tolist()) == expected(episodes, has_outcomes), case


SEEDS = range(2)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_every_layout_in_every_container(system, layout):
    for seed in SEEDS:
        episodes = play(system, np.random.default_rng([seed, len(layout)]), layout in EVEN)
        log, options, has_outcomes = LAYOUTS[layout](episodes)
        for name, write in list(CONTAINERS.items())[: 3 if layout in NO_TABLE else None]:
            assert_loads(write, log, episodes, options, has_outcomes, (seed, name))


@pytest.mark.parametrize(
    ("system", "layout"), [("at rest", "shuffled with counters"), ("tiny", "steps by envs")]
)
def test_chance_makes_no_padding_and_no_prize(system, layout):
    for seed in range(30):
        episodes = play(system, np.random.default_rng([seed, len(layout)]), layout in EVEN)
        log, options, has_outcomes = LAYOUTS[layout](episodes)
        assert_loads(None, log, episodes, options, has_outcomes, seed)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_every_format(system, name):
    write, has_outcomes = FORMATS[name]
    for seed in SEEDS:
        episodes = play(system, np.random.default_rng([seed, len(name)]), is_even=seed % 2)
        assert_loads(write, episodes, episodes, {}, has_outcomes, seed)
