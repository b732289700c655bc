"""What kind of problem a table holds, in the few numbers from which a run chooses its settings."""

import dataclasses
import functools

import numpy as np

from cds_jax.data.sampler import Table

REGRESSION_ROWS, MOST_FEATURES, ROWS_PER_FEATURE = 20_000, 512, 20
SCARCE = 20_000  # A network can memorise a task with fewer transitions.
LAGGED_ROWS, LAGGED_FEATURES, FEWEST_ROWS, MOST_TASKS = 10_000, 128, 200, 3


def random_features(inputs: np.ndarray, most: int = MOST_FEATURES) -> np.ndarray:
    """A constant, the standardised inputs, and random ReLU features of them."""
    inputs = (inputs - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-8)
    random, (rows, size) = np.random.default_rng(0), inputs.shape
    count = min(most, rows // ROWS_PER_FEATURE)
    hidden = inputs @ random.normal(0, size**-0.5, (size, count)) + random.normal(0, 0.5, count)
    return np.hstack([np.ones((rows, 1)), inputs, np.maximum(hidden, 0)])


def residuals(x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Of a ridge regression."""
    kernel = np.linalg.solve(x.T @ x + 1e-4 * len(x) * np.eye(x.shape[1]), x.T @ targets)
    return targets - x @ kernel


def unexplained(x: np.ndarray, targets: np.ndarray) -> float:
    """The mean square of the residuals, corrected for the number of features."""
    freedom = (len(x) - x.shape[1]) * max(targets.shape[1], 1)
    return float(np.sum(residuals(x, targets) ** 2) / freedom)


def residual_variance(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return residuals(random_features(inputs), targets).var(axis=0)


def sample(table: Table, rows: slice = slice(None)) -> list[np.ndarray]:
    """The observations, actions and next observations of enough of these rows for a regression."""
    stride = 1 + len(table.actions[rows]) // REGRESSION_ROWS
    columns = table.observations, table.actions, table.next_observations
    return [np.asarray(x[rows][::stride], float) for x in columns]


@dataclasses.dataclass(frozen=True)
class Traits:
    """Of a scaled table of NumPy arrays. Each is measured when it is first asked for."""

    table: Table

    @functools.cached_property
    def reward_gap(self) -> float:
        """The steps between one change of reward and the next, for the median task.

        A transition that stands alone has no next step. It counts as a change if it is terminal,
        and otherwise by the chance that another such transition has a different reward.
        """
        table, gaps = self.table, []
        ends = np.asarray(table.episode_ends)
        alone = ends & np.append(True, ends[:-1])
        for task in range(table.rewards.shape[1]):
            own = slice(*table.bounds[task : task + 2])  # Others may hold a stand-in reward.
            rewards, terminals = table.rewards[own, task], table.terminals[own, task]
            goes_on = ~ends[own]
            events = goes_on & (rewards != np.roll(rewards, -1))
            events |= goes_on & ~terminals & np.roll(terminals, -1)
            events |= terminals & alone[own]
            _, counts = np.unique(rewards[alone[own] & ~terminals], return_counts=True)
            lone_changes = np.sum(counts * (1 - counts / max(counts.sum(), 1)))
            gaps.append(len(rewards) / max(events.sum() + lone_changes, 1))
        return float(np.median(gaps))

    @functools.cached_property
    def ending_gap(self) -> float:
        """The steps between one terminal and the next, for the median task. 0 if it has none."""
        gaps = []
        for task, terminals in enumerate(np.asarray(self.table.terminals).T):
            own = slice(*self.table.bounds[task : task + 2])
            lingering = np.roll(terminals[own] & ~self.table.episode_ends[own], 1)
            endings = int(np.count_nonzero(terminals[own] & ~lingering))
            gaps.append(len(lingering) / max(endings, 1) * terminals.any())
        return float(np.median(gaps))

    @functools.cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Some observations, their actions, and the changes of the observations that followed."""
        states, actions, outcomes = sample(self.table)
        return states, actions, outcomes - states

    @functools.cached_property
    def action_breadth(self) -> float:
        """The share of the actions' variance that the observation does not explain.

        It is near 1 for a log of random actions, and near 0 for one of a single controller.
        """
        states, actions, _ = self._sample
        total = actions.var(axis=0).sum()
        return float(residual_variance(states, actions).sum() / total) if total else 0.0

    @functools.cached_property
    def step_noise(self) -> float:
        """The same share for the change of an observation column, given the action too."""
        states, actions, changes = self._sample
        moving = changes[:, changes.var(axis=0) > 0]
        shares = residual_variance(np.hstack([states, actions]), moving) / moving.var(axis=0)
        return float(shares.mean()) if shares.size else 0.0

    @functools.cached_property
    def step_sizes(self) -> np.ndarray:
        """Each observation column's root mean square change in a step, in standard deviations."""
        states, _, changes = self._sample
        return np.sqrt(np.mean(changes**2, axis=0)) / (states.std(axis=0) + 1e-8)

    @property
    def plenty(self) -> float:
        """The smallest task's share of as many transitions as no network memorises, up to 1."""
        return min(1.0, float(np.diff(self.table.bounds).min()) / SCARCE)

    @property
    def has_choices(self) -> bool:
        """Whether an action holds a choice, or an angle that goes all the way round."""
        spaces = self.table.spaces
        return bool(spaces and (spaces.choices or spaces.action_angles))

    def prediction_errors(self, lag: int) -> tuple[float, ...]:
        """How well an action follows from what is known `lag` steps earlier, and from what is not.

        Returns:
            The share of an action column's variance that is left by its own observation, by the
            earlier observation and the actions since, and by all of these. Nothing if few
            episodes are so long.
        """
        table, errors = self.table, []
        episodes = np.cumsum(table.episode_ends) - table.episode_ends
        starts = np.flatnonzero(episodes[:-lag] == episodes[lag:])
        owned = np.split(starts, np.searchsorted(starts, table.bounds[1:]))[:-1]
        for rows in sorted(owned, key=len)[-MOST_TASKS:]:
            if len(rows) < FEWEST_ROWS or len(starts) < len(episodes) / 2:
                continue
            rows = rows[:: 1 + len(rows) // LAGGED_ROWS]
            actions = np.asarray(table.actions[rows[:, None] + np.arange(lag + 1)], float)
            actions = actions[..., actions[:, -1].std(axis=0) > 0]
            actions = (actions - actions[:, -1].mean(axis=0)) / actions[:, -1].std(axis=0)
            then, now = (
                random_features(np.asarray(table.observations[x], float), LAGGED_FEATURES)
                for x in (rows, rows + lag)
            )
            blind = np.hstack([then, actions[:, :-1].reshape(len(rows), -1)])
            inputs = now, blind, np.hstack([blind, now])
            errors.append([unexplained(x, actions[:, -1]) for x in inputs])
        return tuple(np.mean(errors, axis=0)) if errors else ()

    def largest_value(self, discount: float) -> float:
        """No sum of discounted rewards exceeds it, for any task."""
        rewards, terminals = np.asarray(self.table.rewards), np.asarray(self.table.terminals)
        last = float(rewards.max(initial=0))
        repeated = float(rewards.max(initial=0, where=~terminals))
        return max(last, repeated / max(1 - discount, 1e-9))
