"""A learner and a rule in someone else's package."""

import dataclasses
import json

import pytest

import cds_jax as cds
from cds_jax.config import setting
from cds_jax.sharing import RULES
from cds_jax.storage.metrics import read_metrics
from tests.processes import LINE, launch

PLUGIN = """
import dataclasses

import jax.numpy as jnp

from cds_jax.config import Bounds, setting
from cds_jax.learners import LEARNERS
from cds_jax.learners.base import Learner
from cds_jax.sharing import RULES, Decision


@dataclasses.dataclass(frozen=True, kw_only=True)
class Steady(Learner):
    action: float = setting(0.0, "What it always does.", Bounds("under 1", lambda x: x < 1))

    def init(self, key):
        return {"updates": jnp.zeros(())}

    def conservative_q(self, state, observations, actions, key):
        return actions[..., 0]

    def update(self, state, batch, weights, key):
        return {"updates": state["updates"] + 1}, {}

    def act(self, state, observations, key=None, tasks=None):
        return jnp.full_like(observations, self.action * state["updates"] / self.steps)


@dataclasses.dataclass(frozen=True)
class Fixed:
    weight: float = setting(1.0, "Of every borrowed transition.")

    def __call__(self, sharing, values, own):
        return Decision(jnp.full_like(values.q, self.weight))


LEARNERS["steady"], RULES["fixed"] = Steady, Fixed
"""


@pytest.mark.slow
def test_an_installed_package_brings_a_learner_and_a_rule_to_the_launchers(tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text(PLUGIN)
    (info := tmp_path / "theirs-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[cds_jax.plugins]\ntheirs = theirs\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    workdir = f"--workdir={tmp_path / 'run'}"
    flags = [LINE, workdir, "--config.learner=steady", "--config.sharing.rule=fixed"]

    _, error = launch("train", *flags, "--config.steady.action=2", status=1)
    assert "steady.action must be under 1" in error
    launch("train", *flags, "--config.steady.action=0.9", "--config.fixed.weight=0.25")
    assert read_metrics(tmp_path / "run")[0]["weight/left/from/right"] == 0.25
    scores = json.loads(launch("evaluate", workdir, "--json")[0])["tasks"]
    assert scores["left"]["return"] < scores["right"]["return"] - 4  # It heads right.


def test_a_section_that_exists_cannot_be_registered(monkeypatch):
    rule = dataclasses.make_dataclass("Rule", [("size", int, setting(1, "Unused."))])
    monkeypatch.setitem(RULES, "network", rule)
    with pytest.raises(cds.CdsError, match="has a 'network' already"):
        cds.default_config()
