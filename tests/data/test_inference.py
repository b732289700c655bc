"""How columns are taken, on logs whose kinds are known by construction."""

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.scaling import Scaling
from cds_jax.training.problem import prepare
from tests.problems import tiny

ROWS = 2_000
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.uniform(-1, 1, (ROWS, 2))
PATH = np.cumsum(RANDOM.normal(0, 1, (ROWS + 1, 2)), axis=0)


def log(actions, path=PATH):
    ends = np.arange(ROWS) % 100 == 99
    return {"obs": path[:-1], "next_obs": path[1:], "action": actions, "timeouts": ends} | {
        "reward": NOISE[:, 0]
    }


def prepared(data, discrete=(), angles=None, **changes):
    task = cds.Task("a", cds.load_dataset(data, discrete=discrete, angles=angles or {}))
    return prepare([task], None, tiny(data__held_out=0.0, data__drop_glitches=False, **changes))


def turn(angles, period=360):
    return (angles + period / 2) % period - period / 2


HEADING = np.cumsum(RANDOM.normal(0, 20, ROWS + 1)) % 360
SHIP = np.c_[PATH[:, 0], HEADING]
CODED = {
    "a switch": (
        log(np.c_[NOISE[:, 0], NOISE[:, 1] > 0]),
        "action 1 is taken as a choice among 0, 1.",
    ),
    "uneven levels": (log(RANDOM.choice([0, 0.1, 7], (ROWS, 1))), "a choice among 0, 0.1, 7."),
    "north": (log(RANDOM.normal(0, 10, (ROWS, 1)) % 360), "an angle that wraps at 360."),
    "a target": (log(PATH[:-1, ::-1] + NOISE), "action 0 is learned as an offset from a linear"),
    "a course": (
        log((HEADING[:-1, None] + 5 * NOISE[:, :1]) % 360, SHIP),
        "wraps at 360, relative to observation 1.",
    ),
}


@pytest.mark.parametrize("case", CODED)
def test_codes_fill_the_networks_range_and_give_the_logged_actions_back(case):
    data, note = CODED[case]
    problem = prepared(data)
    assert note in " ".join(problem.notes)
    codes = problem.table.actions
    assert np.abs(codes).max() == pytest.approx(1, abs=1e-4) and codes.std(axis=0).min() > 0.2
    scaling = Scaling.from_lists(**problem.record.scaling.to_lists())
    actions = scaling.unscale_actions(codes, data["obs"].astype("f4"))
    np.testing.assert_allclose(turn(actions - data["action"]), 0, atol=1e-3)


@pytest.mark.parametrize(
    "actions",
    [
        NOISE,
        np.pi * NOISE,
        np.clip(9 * NOISE, -np.pi, np.pi),
        (NOISE * 500).astype(int) + 0.5,
        PATH[:-1] + 60 * NOISE,
    ],
    ids=["uniform", "up to pi", "saturating at pi", "many values", "loosely following"],
)
def test_plain_amounts_stay_as_they_are(actions):
    assert prepared(log(actions)).record.scaling.coding is None


def test_feedback_on_a_sensor_that_changes_fast_is_no_target():
    speeds = np.diff(PATH, axis=0, prepend=0)
    assert prepared(log(-speeds[:-1] + NOISE / 10, speeds)).record.scaling.coding is None


def test_inference_can_be_turned_off_and_what_is_stated_still_holds():
    data = log(np.c_[NOISE > 0, PATH[:-1, 0] + NOISE[:, 0]])
    problem = prepared(data, discrete=[1], action__infer=False, action__relative=False)
    assert [column.is_coded for column in problem.record.scaling.coding.columns] == [0, 1, 0]


@pytest.mark.parametrize("case", ["a target", "a course"])
def test_a_chunk_gives_the_logged_targets_from_its_first_observation_alone(case):
    data = CODED[case][0]
    problem, rows = prepared(data), np.array([0, 350, 497])
    chunks = problem.table.chunks(rows, 5)
    np.testing.assert_array_equal(chunks.known, [[1] * 5, [1] * 5, [1, 1, 1, 0, 0]])
    first = data["obs"][rows, None].astype("f4")
    actions = problem.record.scaling.unscale_actions(np.asarray(chunks.actions), first)
    errors = turn(actions - data["action"][rows[:, None] + np.arange(5)])
    np.testing.assert_allclose(errors[np.asarray(chunks.known) > 0], 0, atol=1e-3)


def test_an_observed_angle_has_no_edge():
    problem = prepared(log(NOISE, SHIP))
    scaled = problem.record.scaling.scale_observations(
        np.float32([[0, 0.01], [0, 359.99], [0, 720]])
    )
    seen = problem.table.spaces.embed_observations(scaled)
    np.testing.assert_allclose(seen, np.tile(seen[0], (3, 1)), atol=1e-3)


def test_an_angle_that_goes_all_round_is_embedded_on_a_circle():
    spaces = prepared(log(180 * NOISE), angles={1: 360}).table.spaces
    actions = np.float32([[0.3, -0.999], [0.3, 0.999], [-1, 0.5]])
    embedded = spaces.embed(actions)
    np.testing.assert_allclose(embedded, [[0.3, 0, -1], [0.3, 0, -1], [-1, 1, 0]], atol=0.01)
    np.testing.assert_allclose(spaces.nearest(embedded, 2), actions, atol=1e-5)


def test_a_choice_with_too_many_values_is_refused():
    with pytest.raises(cds.CdsError, match="action 0 is to be a choice, but it takes 2,000 values"):
        prepared(log(NOISE), discrete=[0])
