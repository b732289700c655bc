"""Puts a policy, and a clone of the logged behaviour, through the same two methods."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from cds_jax.errors import CdsWarning
from cds_jax.evaluation.behaviour import Behaviour
from cds_jax.evaluation.dynamics import MEMBERS, Dynamics, Situation
from cds_jax.evaluation.evidence import Act, Evidence
from cds_jax.evaluation.fqe import fitted_value
from cds_jax.evaluation.model_values import Rollouts, Unscorable, fit_dynamics, roll_out
from cds_jax.evaluation.verdict import Findings, Values

Controllers = Callable[[], Act]  # Each call starts the policy afresh, with no chunk under way.


class Estimator:
    """For one task. What it fits does not depend on the policy, so it can judge many."""

    def __init__(self, evidence: Evidence, model: Dynamics, behaviour: Behaviour) -> None:
        self.evidence, self.model, self._behaviour = evidence, model, behaviour
        self._starts = evidence.starts[evidence.sample]

    @classmethod
    def for_tasks(cls, evidence: Sequence[Evidence]) -> list["Estimator"]:
        """Tasks with one table share the networks."""
        model = fit_dynamics(evidence)
        behaviour = Behaviour(evidence[0].table, evidence[0].features, model)
        return [cls(own, model, behaviour) for own in evidence]

    def _roll_out(self, act: Callable[[Situation], np.ndarray]) -> Rollouts:
        first = self.model.situation(self.evidence.table.observations[self._starts], self._starts)
        return roll_out(self.model, self.evidence, act, first)

    def _clone(self) -> tuple[Rollouts, float]:
        act = functools.partial(self._behaviour.act, self.evidence.index, np.random.default_rng(1))
        rollouts = self._roll_out(functools.partial(act, np.tile(self._starts, MEMBERS)))
        return rollouts, fitted_value(self.model, self.evidence, act)

    _cloned = functools.cached_property(_clone)

    def _play(self, policy: Controllers) -> tuple[tuple[Rollouts, float], Rollouts]:
        act = policy()
        return self._cloned, self._roll_out(lambda now: act(now.observations))

    def findings(self, policy: Controllers) -> Findings:
        try:
            (clone, clone_fitted), ours = self._play(policy)
        except Unscorable as error:
            warnings.warn(f"Learning the task's labels instead. {error}", CdsWarning, stacklevel=3)
            self.evidence.task = dataclasses.replace(self.evidence.task, reward=None, terminal=None)
            self.model = fit_dynamics([self.evidence])
            vars(self).pop("_cloned", None)
            (clone, clone_fitted), ours = self._play(policy)
        evidence = self.evidence
        fitted = fitted_value(self.model, evidence, lambda _, now: policy()(now.observations))
        if evidence.returns is None:  # Only the other method can check the clone's value.
            logged, sampled = clone.returns.ravel(), clone_fitted
        else:
            logged, sampled = evidence.returns, evidence.returns[evidence.sample].mean()
        distinct = min(len(evidence.starts), len(self._starts))
        gains = (ours.returns - clone.returns).mean(axis=0)
        return Findings(
            policy=Values(ours.returns.mean(axis=1).tolist(), fitted, ours.outside),
            clone=Values(clone.returns.mean(axis=1).tolist(), clone_fitted, clone.outside),
            logged=float(logged.mean()),
            logged_std=float(logged.std(ddof=1) if len(logged) > 1 else clone.returns.std()),
            episodes=len(logged),
            miss=float(clone.returns.mean() - sampled),
            noise=float(gains.std() / np.sqrt(distinct)),
            std=float(ours.returns.std()),
            stake=float(
                evidence.rewards[evidence.usable].std(dtype=float) * evidence.weights.sum()
            ),
            bounds=ours.bounds.tolist(),
        )

    def predictions(self, policy: Controllers, observations: np.ndarray) -> np.ndarray:
        """The mean return in the model from each of these first observations."""
        count, act = len(observations), policy()
        which = np.arange(max(count, len(self._starts))) % count  # As many, so nothing compiles.
        past = np.zeros_like(self.model.examples.past(0 * which, self.model.lags))
        first = Situation(observations[which], past)
        found = roll_out(self.model, self.evidence, lambda now: act(now.observations), first)
        return np.bincount(which, found.returns.mean(axis=0)) / np.bincount(which)
