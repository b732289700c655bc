"""Runs the code that the docs and examples show."""

import json
import re

import pytest

import cds_jax as cds
from cds_jax.domains import load_domain
from cds_jax.learners import LEARNERS
from cds_jax.sharing import RULES
from results.build import PAGES, rebuilt
from tests.processes import ROOT, launch

pytestmark = pytest.mark.filterwarnings("ignore::cds_jax.CdsWarning")

RUN_WHOLE = ["own-data", "plant", "no-simulator", "images", "adding-a-rule", "adding-a-learner"]
SLOW_PAGES = "no-simulator", "images"


def code_in(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    return "\n".join(blocks)


@pytest.mark.parametrize(
    "page", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW_PAGES)) for x in RUN_WHOLE]
)
def test_pages_run_and_their_assertions_hold(page, tmp_path, monkeypatch, small_estimator):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(RULES, "above_mean", None)  # So that these entries are taken out again.
    monkeypatch.setitem(LEARNERS, "cloning", None)
    exec(compile(code_in(f"docs/{page}.md"), page, "exec"), {"__name__": __name__})
    assert list(tmp_path.glob("runs/*/summary.json"))


def test_the_domain_page_is_a_config_file_that_trains_and_evaluates(tmp_path):
    (tmp_path / "balance.py").write_text(code_in("docs/adding-a-domain.md"))
    config = cds.load_config(str(tmp_path / "balance.py"), ["--config.balance.transitions=1000"])
    summary = cds.train(load_domain(config)[0], config, tmp_path / "run")
    out, _ = launch("evaluate", f"--workdir={tmp_path / 'run'}", "--json")
    assert json.loads(out)["mean"]["return"] == pytest.approx(summary["mean"]["return"], rel=1e-3)


def test_the_example_config_names_its_tasks():
    out, _ = launch("collect", "--config=examples/reach_config.py")
    assert "left: 5,000 transitions" in out and "right: 5,000 transitions" in out


def test_the_docs_tables_are_those_that_the_results_give():
    for page in PAGES:
        assert rebuilt(page) == page.read_text(), f"{page.name} is stale: run `make results`"


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: \S+\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert set(cds.__all__) <= set(listed)
