import jax
import numpy as np

import cds_jax as cds
from cds_jax.data.relabel import relabel


def table_of(sizes, tasks, **columns):
    """Row i goes from state i to state i + 1, with reward 1."""
    count = sum(sizes)
    states = np.arange(count, dtype=np.float32)[:, None]
    flags = {"terminals": np.zeros(count, bool), "episode_ends": np.zeros(count, bool)}
    flags |= {name: np.array(values, bool) for name, values in columns.items()}
    data = cds.Dataset(states, 0 * states, np.ones(count, np.float32), states + 1, **flags)
    parts = [
        data.select(slice(end - n, end)) for n, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
    return jax.device_put(relabel([cds.Task(str(i), data) for i in range(tasks)], parts))


def test_a_time_limit_is_no_ending():
    data = cds.load_dataset(
        {
            "observations": np.zeros((3, 1)),
            "next_observations": np.ones((3, 1)),
            "actions": np.full((3, 1), 0.5),
            "rewards": np.ones(3),
            "terminals": [False, True, True],
            "timeouts": [True, False, True],
        }
    )
    batch = relabel([cds.Task("a", data)], [data]).gather(np.array([[0, 1, 2]]), 0.99)
    np.testing.assert_allclose(batch.target(10.0), [[10.9, 1, 1]], 1e-6)


def test_longer_backups_stop_at_terminals_and_episode_ends():
    table = table_of([7], 1, terminals=[0, 0, 0, 1, 0, 0, 0], episode_ends=[0, 0, 0, 0, 0, 1, 1])
    batch = table.gather(np.arange(7)[None], 0.5, steps=3)
    assert batch.rewards.tolist() == [[1.75, 1.75, 1.5, 1, 1.5, 1, 1]]
    assert batch.discounts.tolist() == [[0.125, 0, 0, 0, 0.25, 0.5, 0.5]]
    assert batch.next_observations.ravel().tolist() == [3, 4, 4, 4, 6, 6, 7]


def test_batches_are_half_own_and_half_drawn_evenly_from_all_else():
    table = table_of([2, 3, 5], tasks=2)  # The last five rows are a pool.
    rows = np.asarray(table.sample_rows(jax.random.key(0), 6_000, 6_000))
    owners = np.repeat([0, 1, 2], [2, 3, 5])
    for task in range(2):
        for drawn, allowed in zip(
            np.split(rows[task], 2), [owners == task, owners != task], strict=True
        ):
            shares = np.bincount(drawn, minlength=10) / 6_000
            np.testing.assert_allclose(shares, allowed / allowed.sum(), rtol=0.12)
    np.testing.assert_array_equal(table.gather(rows, 0.99).sources, owners[rows])
