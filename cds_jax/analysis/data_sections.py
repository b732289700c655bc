"""The sections of a report that need the runs' checkpoints, data and environments."""

import functools
from collections.abc import Sequence
from typing import Any

from cds_jax.analysis import figures
from cds_jax.analysis.divergence import divergence
from cds_jax.analysis.maze import evaluation_paths, weight_maps
from cds_jax.analysis.page import Block, Section
from cds_jax.analysis.runs import FinishedRun, Runs, settings_of
from cds_jax.analysis.scores import Scores
from cds_jax.analysis.selection import select
from cds_jax.analysis.tables import Cell
from cds_jax.analysis.weights import Weigher
from cds_jax.data.sampler import Table
from cds_jax.data.task import Source, Task
from cds_jax.domains import load_domain
from cds_jax.errors import CdsError
from cds_jax.evaluation.policy import restore_policy
from cds_jax.sharing import Sharing
from cds_jax.training.problem import prepare

SHOWN, MOST_RANKED_TASKS = 3, 5
EPISODES = (
    "All episodes, ranked by how well they fit each task's own data, and then by their progress. "
    f"This shows up to {MOST_RANKED_TASKS} tasks, and `cds select` writes the whole list for any."
)
DIVERGENCE = (
    "KL divergence, in nats, from the policy trained without sharing to a model of the weighted "
    "data that each task trains on, averaged over that data's states. The higher it is, the "
    "further sharing has moved the data from what the task would do alone."
)


class RunData:
    """Finds the tasks and the data that a run had. Runs on the same data share one table."""

    def __init__(self, tasks: Sequence[Task] | None, pool: Source | None) -> None:
        self._given = None if tasks is None else (tasks, pool)
        self._latest: tuple[Any, Table] | None = None
        self._domain = functools.cache(lambda run: self._given or load_domain(run.record.config))

    def tasks(self, run: FinishedRun) -> list[Task]:
        if not (self._given or run.record.config.domain):
            raise CdsError(
                "A workdir does not hold its data. Call cds_jax.report(workdir, tasks), or train "
                "from a config file that defines get_tasks(config)."
            )
        by_name = {task.name: task for task in self._domain(run)[0]}
        if sorted(by_name) != sorted(run.record.names):
            raise CdsError(f"The tasks are {list(by_name)}, but the run's are {run.record.names}.")
        return [by_name[name] for name in run.record.names]

    def pool(self, run: FinishedRun) -> Source | None:
        return self._domain(run)[1]

    def table(self, run: FinishedRun) -> Table:
        record = run.record
        screens = Sharing.from_config(record.config).kind.screens
        key = record.fingerprint, record.scaling.to_lists(), screens
        if self._latest is None or self._latest[0] != key:
            problem = prepare(self.tasks(run), self.pool(run), record.config, record)
            if problem.record.fingerprint != record.fingerprint:
                raise CdsError("The data or the rewards are no longer those that the run had.")
            assert isinstance(problem.table, Table)
            self._latest = key, problem.table
        return self._latest[1]


def _single_task_twin(run: FinishedRun, runs: Runs) -> FinishedRun | None:
    """The `none` run that differs in nothing but sharing, with the same seed if there is one."""

    def rest(other: FinishedRun) -> tuple:
        fields = {k: v for k, v in settings_of(other).items() if not k.startswith("sharing.")}
        return fields, other.record.fingerprint

    alone = [x for group in runs.variants.values() for x in group]
    alone = [x for x in alone if not Sharing.from_config(x.record.config).kind.shares]
    alone = [x for x in alone if rest(x) == rest(run)]
    return min(alone, key=lambda x: x.record.config.seed != run.record.config.seed, default=None)


def divergence_blocks(runs: Runs, data: RunData) -> tuple[list[Block], list[dict[str, Any]]]:
    if runs.first.record.image_shape:
        raise CdsError("A policy that searches for its action has no density to compare.")
    if (coding := runs.first.record.scaling.coding) and coding.spaces.choices:
        raise CdsError("The measure compares Gaussians, and these actions hold choices.")
    measured: dict[str, list] = {label: [] for label in runs.variants}
    records, stand_ins = [], []
    for label, group in runs.variants.items():
        for run in group:
            twin, weigher = _single_task_twin(run, runs), Weigher.load(run.workdir)
            policy = restore_policy(twin.workdir) if twin else weigher.policy
            stand_ins += [label] * (twin is None)
            values = divergence(weigher, policy, data.table(run)).tolist()
            by_task = dict(zip(run.record.names, values, strict=True))
            measured[label].append({task: (by_task[task], 0.0) for task in runs.tasks})
            seed = run.record.config.seed
            records += [
                {"variant": label, "seed": seed, "task": t, "kl": by_task[t]} for t in by_task
            ]
    points = [
        f"There is no run of {label} without sharing, so its own policy stands in."
        for label in dict.fromkeys(stand_ins)
    ]
    return [Block(text=DIVERGENCE, table=Scores("KL", measured).rows(), points=points)], records


def maze_blocks(runs: Runs, data: RunData) -> tuple[list[Block], list[dict[str, Any]]]:
    if runs.first.record.config.domain != "antmaze":
        return [], []
    from cds_jax.domains.antmaze.maze import MAZES

    text = "From each variant's first seed. The dot is the start, and the cross is the goal."
    blocks, records = [Block(text=text)], []
    for label, (run, *_) in runs.variants.items():
        weigher, tasks = Weigher.load(run.workdir), data.tasks(run)
        maze = MAZES[run.record.config.antmaze.maze]
        if weigher.sharing.kind.needs_critic or weigher.sharing.kind.screens:
            centres, maps = weight_maps(weigher, data.table(run))
            pictures = []
            for goal, (task, weights) in enumerate(zip(tasks, maps, strict=True)):
                pictures.append((task.name, figures.weight_map(maze, goal, centres, weights)))
                records += [
                    {"variant": label, "task": task.name, "x": x, "y": y, "weight": round(w, 3)}
                    for (x, y), w in zip(centres.tolist(), weights.tolist(), strict=True)
                ]
            blocks.append(Block(f"{label}: mean weight of borrowed data", pictures=pictures))
        pictures = [
            (task.name, figures.path_map(maze, goal, evaluation_paths(weigher.policy, task)))
            for goal, task in enumerate(tasks)
        ]
        legend = {"arrived": figures.ARRIVED, "did not": figures.LOST}
        blocks.append(Block(f"{label}: evaluation paths", legend=legend, pictures=pictures))
    return blocks, records


def episode_blocks(runs: Runs, data: RunData) -> tuple[list[Block], list[dict[str, Any]]]:
    run, blocks = runs.first, [Block(text=EPISODES)]
    for task in run.record.names[:MOST_RANKED_TASKS]:
        found = select(run.workdir, data.tasks(run), task, pool=data.pool(run)).episodes
        places = sorted({*range(len(found))[:SHOWN], *range(len(found))[-SHOWN:]})
        lines = [["rank", "logged by", "episode", "weight", "reason"]] + [
            [f"{i + 1:,}", x["owner"], str(x["episode_index"]), f"{x['weight']:.2f}", x["reason"]]
            for i, x in zip(places, found.take(places).to_pylist(), strict=True)
        ]
        blocks.append(Block(task, table=[list(map(Cell, line)) for line in lines]))
    return blocks, []


def data_sections(runs: Runs, data: RunData | None) -> list[Section]:
    """One that cannot be made says why. Without `data` they are empty."""
    sections = []
    for name, title, make in [
        ("episodes", "The best and worst episodes", episode_blocks),
        ("maze", "In the maze", maze_blocks),
        ("divergence", "Distribution shift", divergence_blocks),
    ]:
        try:
            blocks, records = make(runs, data) if data else ([], [])
        except (CdsError, OSError) as error:
            blocks, records = [Block(text=f"Not measured. {error}")], []
        sections.append(Section(name, title, blocks, records))
    return sections
