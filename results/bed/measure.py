"""Puts a domain's policies through the estimator, and stores its findings beside the truth.

python -m results.bed.measure FILES FOLDER DOMAIN...

FILES holds the logs that other people's tools wrote. FOLDER keeps the policies and their episodes,
so only the first call trains and plays them.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import cds_jax as cds
from cds_jax.evaluation.estimate import controllers, fit_estimators, load_table
from cds_jax.evaluation.trials import trial_returns
from cds_jax.installation import commit
from results.bed.calibrate import FINDINGS
from results.bed.domains import DOMAINS
from results.bed.policies import DISCOUNT, POLICIES, behaviour_returns, played, policy_of


def _line(row: dict[str, Any]) -> str:
    rounded = json.loads(json.dumps(row), parse_float=lambda text: float(f"{float(text):.5g}"))
    return json.dumps(rounded, separators=(",", ":")) + "\n"


def measure(name: str, files: Path, folder: Path) -> None:
    domain, lines = DOMAINS[name](files), []
    tasks, behaviour = [domain.task], behaviour_returns(domain)
    table, features, _ = load_table(policy_of(domain, "trained", folder), tasks, domain.pool, {})
    ((estimator, _),) = fit_estimators(
        table, features, tasks, DISCOUNT, np.ones(table.sizes[0], bool)
    )
    for label in POLICIES:
        returns, episodes = played(domain, label, folder)
        policy = controllers(policy_of(domain, label, folder), "task", features.width)
        findings = estimator.findings(policy)
        starts, earned, unseen = trial_returns(domain.task, estimator.evidence, episodes)
        row = {"policy": label, "truth": returns.mean(), "behaviour": behaviour.mean()}
        row |= {"error": returns.std(ddof=1) / np.sqrt(len(returns)), "findings": findings}
        row["trials"] = earned.tolist(), estimator.predictions(policy, starts).tolist(), unseen
        lines.append(_line(row | {"history": estimator.model.lags, "commit": commit()}))
    FINDINGS.mkdir(exist_ok=True)
    (FINDINGS / f"{name}.jsonl").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cds.CdsWarning)
    for name in sys.argv[3:]:
        measure(name, Path(sys.argv[1]), Path(sys.argv[2]) / name)
