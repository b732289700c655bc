"""Which speeds are hidden, on logs of a lagging point whose controller is known."""

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.training.problem import prepare
from tests.problems import make_config

EPISODES, STEPS = 60, 50


def log(control, memory=0.7, habit=0.95):
    """Observes a place and a speed. `habit` is how much of the operator's noise outlasts a step."""
    random = np.random.default_rng(0)
    place, speed, drift = random.uniform(-3, 3, EPISODES), *np.zeros((2, EPISODES))
    rows = []
    for step in range(STEPS):
        drift = habit * drift + (1 - habit**2) ** 0.5 * random.normal(0, 0.3, EPISODES)
        action, before = np.float32(control(place, speed, step) + drift), (place, speed)
        speed = memory * speed + (1 - memory) * action
        place = place + 0.03 * speed
        rows.append((*before, action, place, speed))
    table = np.array(rows, np.float32).transpose(2, 0, 1).reshape(-1, 5)
    columns = zip(
        ("observations", "actions", "next_observations"), np.hsplit(table, [2, 3]), strict=True
    )
    return dict(columns, timeouts=np.arange(len(table)) % STEPS == STEPS - 1)


def homing(place, speed, step):
    return -0.5 * place


def to_and_fro(place, speed, step):
    return np.sin(step / 5)


def record(data, **settings):
    return prepare([cds.Task("a", data)], None, make_config({"learner": "bc"}, **settings)).record


def test_a_speed_that_only_echoes_the_operators_habit_is_hidden():
    found = record(log(homing))
    assert found.config.observation.ignore == (1,) and found.scaling.observation_gain[1] == 0
    assert "speeds" in found.chosen["observation.ignore"]
    assert record(log(homing), observation__ignore=()).scaling.observation_gain[1] > 0


def test_a_large_log_keeps_its_speeds_unless_it_is_cloned_in_chunks():
    large = {name: np.concatenate([x] * 8) for name, x in log(homing).items()}
    assert record(large, flow__chunk=1).config.observation.ignore == ()
    assert record(large, flow__chunk=4).config.observation.ignore == (1,)


def test_chunks_lose_a_trace_of_the_speed_too_but_not_what_the_operator_steers_by():
    """A noisy reading of the speed, and a noisy one of the speed to come."""
    data = log(homing, memory=0.5, habit=0.8)
    speeds = data["observations"][:, 1].reshape(EPISODES, STEPS)
    more = np.stack([speeds, np.roll(speeds, -1, axis=1)], axis=-1)
    more += np.random.default_rng(1).normal(0, 0.4, more.shape)
    data = {name: x.reshape(EPISODES, STEPS, -1)[:, :-2] for name, x in data.items()}
    data["timeouts"][:, -1] = True
    for name, extra in ("observations", more[:, :-2]), ("next_observations", more[:, 1:-1]):
        data[name] = np.concatenate([data[name], extra], axis=-1)
    data = {name: np.concatenate(x) for name, x in data.items()}
    assert record(data, flow__chunk=4).config.observation.ignore == (1, 2)


@pytest.mark.parametrize(
    "data, settings",
    [
        pytest.param(log(lambda x, v, _: -x - 2 * v, 0.9, habit=0), {}, id="brakes"),
        pytest.param(log(to_and_fro), {}, id="goes to and fro"),
        pytest.param(log(to_and_fro), {"flow__chunk": 1}, id="goes to and fro in single steps"),
        pytest.param(log(homing, memory=0), {}, id="is the last action"),
    ],
)
def test_a_speed_that_a_policy_needs_is_kept(data, settings):
    found = record(data, **settings)
    assert found.config.observation.ignore == () and "observation.ignore" not in found.chosen
