"""The values of a policy, by rollouts in a model of the dynamics."""

from collections.abc import Sequence

import numpy as np

from cds_jax.errors import CdsError
from cds_jax.evaluation.dynamics import EDGE, Dynamics, lacks_outcome
from cds_jax.evaluation.evidence import ENSEMBLE, Act, Evidence
from cds_jax.evaluation.support import Support
from cds_jax.evaluation.verdict import Findings

# In each member of the ensemble: so many rollouts, or more if they make fewer steps than these.
FEWEST_ROLLOUTS, FEWEST_STEPS = 128, 50_000
HORIZONS, LONGEST = 4, 1_000
CHECKED = 8_192  # So many of their steps are compared with the data.
ENDED = 1e-6  # The chance that a rollout goes on.


class Unscorable(CdsError):
    """A task's function failed on a state that the model predicted."""


def _labels_to_learn(evidence: Evidence) -> np.ndarray:
    """Rewards and terminals, [2, rows], with NaN where they are not true or need no learning."""
    labels, rows = np.full((2, len(evidence.rewards)), np.nan, np.float32), evidence.usable
    if evidence.task.reward is None:
        labels[0, rows] = evidence.rewards[rows]
    unexplained = evidence.task.terminal is None or lacks_outcome(evidence.table)
    if (evidence.terminals & unexplained)[rows].any():
        labels[1, rows] = evidence.terminals[rows]
    return labels


def _label(evidence: Evidence, field: str, *rows: np.ndarray) -> np.ndarray:
    try:
        return evidence.task.label(field, *rows)
    except Exception as error:
        raise Unscorable(
            f"The {field} function of task {evidence.task.name!r} failed on a state that the "
            f"model predicted: {error}"
        ) from error


def discounted_returns(rewards: np.ndarray, alive: np.ndarray, discount: float) -> np.ndarray:
    """From [steps, rollouts]. The mean reward of the last tenth of the steps is taken to go on."""
    steps = len(rewards)
    powers, tail = discount ** np.arange(steps + 1), rewards[-max(1, steps // 10) :].mean(axis=0)
    beyond = powers[-1] * alive[steps] * tail / (1 - discount)
    return powers[:-1] @ (rewards * alive[:steps]) + beyond


def _roll_out(
    model: Dynamics,
    support: Support | None,
    output: int,
    evidence: Evidence,
    act: Act,
    learns_ending: bool,
) -> Findings:
    """Every policy meets the same starts and the same noise, so that their values compare.

    `output` is the task's column among the model's rewards and terminals.
    """
    task, discount, random = evidence.task, evidence.discount, np.random.default_rng(0)
    length = int(np.clip(HORIZONS / (1 - discount), 10, LONGEST))
    starts = evidence.starts[: max(FEWEST_ROLLOUTS, FEWEST_STEPS // length)]
    states = np.tile(evidence.table.observations[starts], (model.members, 1))
    rewards, alive, visits = [], [np.ones(len(states))], []
    for _ in range(length):
        actions = act(states).astype(np.float32)
        scaled = evidence.features(actions)
        step = model.step(states, scaled, random)
        after, strayed, going = step.observations, step.off_the_edge, alive[-1] >= ENDED
        if support:
            after[going], held = support.hold_back(after[going])
            strayed[going] |= held
        row = states, actions, after
        reward, ending = step.rewards[:, output], step.terminal_chances[:, output]
        if not learns_ending:
            ending = _label(evidence, "terminal", *row) if task.terminal else 0 * ending
        rewards.append(_label(evidence, "reward", *row) if task.reward else reward)
        alive.append(alive[-1] * (1.0 - ending))
        visits.append((states, scaled, strayed & (ending < 0.5)))
        states = after
        if alive[-1].max() < ENDED:
            break

    time = (discount ** np.arange(len(visits))[:, None] * alive[:-1]).ravel()
    drawn = random.choice(len(time), CHECKED, p=time / time.sum())
    places, moves, off_the_edge = (np.concatenate(x)[drawn] for x in zip(*visits, strict=True))
    outside = evidence.coverage.outside(evidence.states(places), moves, EDGE) | off_the_edge
    earned, lasted = np.array(rewards, float), np.array(alive)
    values = discounted_returns(earned, lasted, discount)
    sooner = len(earned) if alive[-1].max() < ENDED else len(earned) * 7 // 10
    usual = np.abs(evidence.rewards[evidence.usable] - evidence.centre).mean() * evidence.horizon
    return Findings(
        values.reshape(model.members, -1),
        discounted_returns(earned[:sooner], lasted, discount).mean(),
        outside.mean(),
        max(
            usual, abs(values.mean() - evidence.centre / (1 - discount)), 1e-6 * abs(values.mean())
        ),
    )


def model_values(evidence: Sequence[Evidence], acts: Sequence[Act]) -> list[Findings]:
    rewards, terminals = np.stack([_labels_to_learn(own) for own in evidence], axis=-1)
    model = Dynamics(evidence[0].table, rewards, terminals, ENSEMBLE)
    learned = ~np.isnan(terminals).all(axis=0)
    has_gaps = any(own.coverage.has_gaps for own in evidence)
    support = None if has_gaps else Support(evidence[0].table, evidence[0].seen)
    tasks = enumerate(zip(evidence, acts, learned, strict=True))
    return [_roll_out(model, support, output, *each) for output, each in tasks]
