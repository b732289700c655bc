import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.images.stream import BalancedSampler, prefetched

NAMES = ("a", "b")


def numbered(number, steps, winner=None, terminated=True):
    """Its frames and actions all read 10 * number + step."""
    marks = 10 * number + np.arange(steps + 1)
    images = np.broadcast_to(marks[:, None, None, None].astype(np.uint8), (steps + 1, 2, 2, 3))
    successes = {name: name == winner for name in NAMES}
    return cds.ImageEpisode(images, marks[:-1, None], successes, marks[:, None], terminated)


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    first = [numbered(0, 3, "a"), numbered(1, 2, None, terminated=False), numbered(2, 6, "b")]
    second = [numbered(3, 1, "b"), numbered(4, 4)]
    folders = [tmp_path_factory.mktemp(name) for name in NAMES]
    data = [
        cds.write_images(f, x, episodes_per_shard=1)
        for f, x in zip(folders, (first, second), strict=True)
    ]
    return Catalog.create(NAMES, data)


def test_rows_are_relabelled_and_only_an_ending_cuts_off_the_future(catalog):
    batch = catalog.gather(np.tile([0, 1, 2, 4, 10], (2, 1)), discount=0.5, steps=2)
    assert catalog.bounds.tolist() == [0, 11, 16]
    assert batch.observations.image[0, :, 0, 0, 0].tolist() == [0, 1, 2, 11, 25]
    assert batch.actions[0, :, 0].tolist() == [0, 1, 2, 11, 25]
    assert batch.next_observations.state[0, :, 0].tolist() == [2, 3, 3, 12, 26]
    assert batch.rewards.tolist() == [[0, 0.5, 1, 0, 0], [0, 0, 0, 0, 1]]
    assert batch.discounts.tolist() == [[0.25, 0, 0, 0.5, 0]] * 2


def test_batches_hold_a_fixed_share_of_successes_from_own_and_borrowed_data(catalog):
    sampler, random = BalancedSampler(catalog, 0.25), np.random.default_rng(0)
    borrowed = np.arange(8_000) % 2 == 1
    episodes, steps = catalog.locate(sampler.sample_rows(random, borrowed))
    assert ((catalog.episodes.source[episodes] != [[0], [1]]) == borrowed).all()
    shares = [np.bincount(line, minlength=5) / 4_000 for line in episodes]
    # Task a can borrow no success. Its own failures have 2 and 6 steps.
    np.testing.assert_allclose(shares[0], [0.25, 0.1875, 0.5625, 0.2, 0.8], atol=0.02)
    np.testing.assert_allclose(shares[1], [0.45, 0.3, 0.25, 0.25, 0.75], atol=0.02)
    assert shares[0][0] == shares[1][2] == 0.25
    assert set(steps[episodes == 2]) == set(range(6))
    natural = BalancedSampler(catalog, None).sample_rows(random, np.zeros(1_100, bool))
    assert np.sum(natural[0] < 3) == 300


def test_processes_get_disjoint_shards_of_every_task(catalog):
    shares = [catalog.share_of(process, 2).episodes for process in range(2)]
    assert sorted([*shares[0].shard, *shares[1].shard]) == [0, 1, 2, 3, 4]
    assert all(set(share.source) == {0, 1} for share in shares)
    with pytest.raises(cds.CdsError, match=r"data of b has 2 shard\(s\), too few for 3"):
        catalog.share_of(0, 3)


def test_prefetching_keeps_the_order_and_starts_where_it_is_told():
    with prefetched(lambda step: step**2, 3, 8, threads=3, ahead=4) as batches:
        assert list(batches) == [9, 16, 25, 36, 49]
