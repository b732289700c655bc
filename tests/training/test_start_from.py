import json

import jax
import numpy as np
import pytest

import cds_jax as cds
from tests.problems import line_tasks, random_walks, tiny

PLACES = np.linspace(-1, 1, 5)[:, None]
STILL = {"steps": 5, "iql__actor_rate": 1e-12, "eval__episodes": 0}


def further_right(scale=1.0):
    data = random_walks(7)
    data["actions"] *= scale
    return cds.Task("further", data, lambda s, a, after: -100 * abs(after[:, 0] - 0.7))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(
    scope="module",
    params=[False, pytest.param(True, marks=pytest.mark.slow)],
    ids=["one-hot", "separate"],
)
def old(request, tmp_path_factory):
    folder, heard = tmp_path_factory.mktemp("old"), []
    config = tiny(network__separate=request.param, iql__actor_rate=0.03, eval__every=0)
    cds.train(line_tasks(), config, folder, on_metrics=lambda *call: heard.append(call))
    return folder, request.param, heard


def test_on_metrics_hears_all_that_is_logged(old):
    logged = map(json.loads, (old[0] / "metrics.jsonl").read_text().splitlines())
    assert [{"step": step, **metrics} for step, metrics in old[2]] == list(logged)
    assert "eval/return" in old[2][-1][1]


def test_old_tasks_keep_their_policies_and_a_new_one_begins_as_the_likest(old, tmp_path):
    (folder, separate, _), tasks = old, [further_right(), *line_tasks()[::-1]]
    before, config = contents(folder), tiny(network__separate=separate, **STILL)
    cds.train(tasks, config, tmp_path, start_from=folder)
    assert contents(folder) == before
    was, now = cds.load_policy(folder), cds.load_policy(tmp_path)
    assert np.abs(was(PLACES, "left") - was(PLACES, "right")).max() > 0.01
    for new, donor in {"left": "left", "right": "right", "further": "right"}.items():
        np.testing.assert_allclose(now(PLACES, new), was(PLACES, donor), atol=1e-5)
    assert now.record.started_from == str(folder)
    if not separate:
        config.steps = 6
        assert cds.train(tasks, config, tmp_path)["step"] == 6


def test_what_does_not_fit_is_named(old, tmp_path):
    folder, config = old[0], tiny(network__separate=old[1])
    wide = {name: np.tile(x, 2) if "obs" in name else x for name, x in random_walks(0).items()}
    attempts = {
        "2 wide.*1 wide": ([cds.Task("left", wide, line_tasks()[0].reward)], config, tmp_path),
        "Check their units": ([further_right(scale=57)], config, tmp_path),
        "network.hidden": (line_tasks(), tiny(network__hidden=(4,)), tmp_path),
        "lie apart": (line_tasks(), config, folder / "inside"),
    }
    for message, arguments in attempts.items():
        with pytest.raises(cds.CdsError, match=message):
            cds.train(*arguments, start_from=folder)


@pytest.mark.slow
def test_ascent_can_be_switched_on_and_off_from_one_run_to_the_next(tmp_path):
    start = None
    for index, ascent in enumerate([0.0, 1.0, 0.0]):
        config = tiny(iql__ascent=ascent, **STILL)
        cds.train(line_tasks(), config, tmp_path / str(index), start_from=start)
        start = tmp_path / str(index)
    first, second, third = (cds.load_policy(tmp_path / name)(PLACES, "left") for name in "012")
    np.testing.assert_allclose(third, first, atol=1e-5)
    assert np.abs(second - first).max() > 0.01


def reaching(seed, low, high):
    """Three joints. The first moves from `low` to `high`, and the last never moves."""
    log = random_walks(seed)
    first = np.interp(log["actions"], [-2, 2], [low, high])
    log["actions"] = np.hstack([first, np.sin(3 * log["observations"]), 0 * first])
    return log | {"rewards": -abs(first[:, 0] - 2 * log["observations"][:, 0])}


@pytest.mark.parametrize(
    "changes",
    [
        {"iql__ascent": 1.0, "iql__expectile": 0.7},
        pytest.param({"sharing__rule": "none"}, marks=pytest.mark.slow),
        pytest.param({"learner": "brac", "observation__per_task": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_wider_range_leaves_the_policy_and_its_values_as_they_were(changes, tmp_path):
    def train(name, log, rate, **options):
        rates = {f"{x}__{y}_rate": rate for x in ("iql", "brac") for y in ("actor", "critic")}
        config = tiny(steps=options.pop("steps"), network__hidden=(32, 32), **rates, **changes)
        config.checkpoint.every = config.eval.every = config.log.every = 1_000
        config.target_rate = rate
        tasks = [cds.Task("a", log), cds.Task("b", reaching(1, -0.5, 0.5))]
        cds.train(tasks, config, tmp_path / name, **options)
        return cds.load_policy(tmp_path / name)

    def values(policy):
        scaling = policy.record.scaling.of_task(0)
        rows = scaling.scale_observations(PLACES), scaling.scale_actions(was(PLACES, "a"))
        rows = (np.float32([x, x]) for x in rows)
        return policy.learner.conservative_q(policy.state, *rows, jax.random.PRNGKey(0))[0]

    was = train("old", reaching(0, -1, 0.84), 1e-2, steps=300)
    now = train("new", reaching(0, -1.1, 2), 1e-12, steps=1, start_from=tmp_path / "old")
    assert now.record.scaling.of_task(0).action_high[0] == pytest.approx(2, abs=0.02)
    assert np.ptp(was(PLACES, "a")[:, 1]) > 0.5
    for task in "ab":  # The actor is fitted, to 3% of a range whose centre has moved by 0.5.
        np.testing.assert_allclose(now(PLACES, task), was(PLACES, task), atol=0.1)
    if "learner" not in changes:  # BRAC's values hold a divergence, which is only approximated.
        np.testing.assert_allclose(values(now), values(was), atol=1e-3)
