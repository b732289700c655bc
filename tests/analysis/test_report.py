import csv
import dataclasses
import html.parser
import json
import shutil

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.analysis.runs import find_runs
from cds_jax.domains import load_domain
from cds_jax.sharing.rules import unread_settings
from tests.problems import line_tasks, tiny

NAMES = ["<b>x</b>", "=1+1"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def table(folder, name):
    with (folder / "report" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparison")
    tasks = [dataclasses.replace(t, name=name) for t, name in zip(line_tasks(), NAMES, strict=True)]
    summaries = {
        rule: cds.train(tasks, tiny(sharing__rule=rule, seeds=(0, 1)), folder / rule)["seeds"]
        for rule in ("none", "cds")
    }
    cds.report(folder, tasks)
    return folder, summaries


def test_a_suite_puts_its_experiments_on_one_scale(comparison, tmp_path):
    for name in ("near", "far"):
        shutil.copytree(comparison[0], tmp_path / name)
    page = Page(cds.report(tmp_path, suite={"near": (-100, 0), "far": (-200, 0)}))
    assert "interquartile mean" in page.texts
    mean = np.mean([summary["mean"]["return"] for summary in comparison[1]["cds"].values()])
    points = {(x["variant"], x["task"]): float(x["points"]) for x in table(tmp_path, "points")}
    assert points["cds", "(mean)"] == pytest.approx(100 + 0.75 * mean, rel=1e-4)


def test_the_page_needs_no_other_file_and_names_stay_text(comparison):
    page = Page(comparison[0] / "report.html")
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert not page.tags & {"b", "script"} and set(NAMES) < set(page.texts)
    assert {"Scores", "Learning curves", "Who borrows from whom", "Distribution shift"} < set(
        page.texts
    )
    assert any(text.startswith("cds is ") and "noise" in text for text in page.texts)
    for name in ("scores", "runs", "divergence"):
        assert {"<b>x</b>", "'=1+1"} <= {row["task"] for row in table(comparison[0], name)}
    assert "&lt;b&gt;x" in (comparison[0] / "report" / "weights.md").read_text()


def test_the_tables_hold_the_runs_figures(comparison):
    folder, summaries = comparison
    means = [summaries["cds"][seed]["mean"]["return"] for seed in (0, 1)]
    (row,) = (x for x in table(folder, "scores") if (x["variant"], x["task"]) == ("cds", "(mean)"))
    assert float(row["return"]) == pytest.approx(np.mean(means), rel=1e-5)
    assert float(row["margin_95"]) >= 12.7 * abs(means[0] - means[1]) / 2

    logged = [
        json.loads(line) for line in (folder / "cds/seed_1/metrics.jsonl").read_text().splitlines()
    ]
    last = [x[key] for x in logged if (key := "weight/<b>x</b>/from/=1+1") in x][-1]
    (row,) = (x for x in table(folder, "weights") if (x["seed"], x["target"]) == ("1", NAMES[0]))
    assert float(row["weight"]) == pytest.approx(last, rel=1e-5)
    assert all(float(row["kl"]) > 0 for row in table(folder, "divergence"))


def test_runs_that_cannot_be_used_are_left_out_with_a_note(comparison, tmp_path):
    folder = shutil.copytree(comparison[0], tmp_path / "copy")
    (folder / "cds/seed_1/summary.json").unlink()
    (folder / "none/seed_1/summary.json").write_text('{"step": "20", "tasks": {}}')
    shutil.copytree(folder / "cds/seed_0", folder / "again")
    text = " ".join(Page(cds.report(folder)).texts)
    for words in (
        "not finished: copy/cds/seed_1",
        "none/seed_1/summary.json is damaged",
        "repeats another",
    ):
        assert words in text
    assert "Not measured. A workdir does not hold its data" in text and "one seed cannot" in text
    assert not (folder / "report/divergence.csv").exists()
    with pytest.raises(cds.CdsError, match="no finished run"):
        find_runs(folder / "cds/seed_1")


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["cds", "screen"])
def test_a_maze_run_gets_maps(tmp_path, rule):
    config = cds.load_config("antmaze:smoke", ["--config.eval.every=0"])
    config.sharing.rule = rule
    config.update_from_flattened_dict(unread_settings(config))
    with pytest.warns(cds.CdsWarning):
        cds.train(load_domain(config)[0], config, tmp_path)
        page = Page(cds.report(tmp_path))
    assert sum(address.startswith("data:image/png") for address in page.addresses) == 6
    assert "its own policy stands in" in " ".join(page.texts)
    squares = np.array([[float(row[k]) for k in ("x", "y")] for row in table(tmp_path, "maze")])
    assert squares.min() > -3 and 10 < squares.max() < 23
