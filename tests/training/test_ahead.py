import itertools
import threading

import jax
import pytest

from cds_jax.training.ahead import running_ahead


def test_no_third_large_item_is_made_while_the_first_is_in_use():
    made, second = [], threading.Event()

    def numbers():
        for number in itertools.count(1):
            made.append(number)
            if number == 10:
                second.set()
            yield number

    with running_ahead(numbers(), lambda number: number % 5 == 0) as items:
        assert list(itertools.islice(items, 5)) == [1, 2, 3, 4, 5]
        assert second.wait(60)
    assert made == list(range(1, 11))


def test_an_error_comes_after_the_items_before_it():
    def numbers():
        yield from (1, 2)
        raise OSError("a shard")

    taken = []
    with pytest.raises(OSError, match="a shard"), running_ahead(numbers(), bool) as items:
        taken.extend(items)
    assert taken == [1, 2]


def test_the_other_thread_multiplies_as_precisely():
    seen = (jax.config.jax_default_matmul_precision for _ in range(1))
    with jax.default_matmul_precision("highest"), running_ahead(seen, bool) as items:
        assert list(items) == ["highest"]
