"""Trains a few candidates, drops the poor ones early, and picks one for each task."""

import copy
import urllib.parse
from collections.abc import Callable, Mapping, Sequence

from ml_collections import ConfigDict

from cds_jax.config import default_config, update, validate
from cds_jax.data.prepared import check_names
from cds_jax.data.task import Source, Task
from cds_jax.errors import CdsError, Diverged
from cds_jax.evaluation.estimate import gather_estimates
from cds_jax.evaluation.policy import restore_policy
from cds_jax.evaluation.record import RunRecord
from cds_jax.evaluation.summary import Summary, summarize
from cds_jax.search.candidates import (
    DEFAULT,
    Changes,
    cloning,
    has_rewards,
    named,
    usual_candidates,
)
from cds_jax.search.grid import Variant
from cds_jax.search.selection import choose_for, survivors
from cds_jax.sharing.rules import refuse_unread_settings, unread_settings
from cds_jax.storage.lease import claimed
from cds_jax.storage.paths import AnyPath, PathLike, as_path
from cds_jax.storage.tuning import Tuning
from cds_jax.storage.workdir import read_summary, write_json
from cds_jax.training.problem import check_data
from cds_jax.training.run import say
from cds_jax.training.train import train

SCREENING_SHARE, FINALISTS = 0.2, 2  # Beside the default, which always trains to the end.

# Trains these as far as their configs say. It returns the causes of any failures by workdir.
TrainAll = Callable[[Sequence[Variant]], Mapping[AnyPath, CdsError]]


def _variant(config: ConfigDict, workdir: AnyPath, name: str, changes: Changes) -> Variant:
    try:
        own = update(copy.deepcopy(config), changes)
    except TypeError as error:
        raise CdsError(f"The candidate {name} does not fit the config: {error}") from error
    validate(own)
    folder = workdir / urllib.parse.quote(name, safe=",=")
    if "sharing.rule" in changes:  # The settings of the config's rule stay behind with it.
        changes = {**unread_settings(own), **changes}
        update(own, changes)
    if not any(folder.glob("*/config.json")):
        refuse_unread_settings(own)
    flags = tuple(f"--config.{field}={value}" for field, value in changes.items())
    return Variant(folder, flags, own)


def _stage(variants: Mapping[str, Variant], train_all: TrainAll) -> dict[str, Summary]:
    """The summaries of those that trained. A candidate that diverges is out."""
    seed, failures = variants[DEFAULT].config.seed, train_all(list(variants.values()))
    summaries = {}
    for name, variant in variants.items():
        cause = failures.get(variant.workdir(seed))
        if cause and (name == DEFAULT or not isinstance(cause, Diverged)):
            raise CdsError(f"The candidate {name} failed: {cause}")
        if cause:
            say(f"Dropping {name}. {cause}")
        elif summary := read_summary(variant.workdir(seed)):
            summaries[name] = summary
    return summaries


def _final_summary(
    workdir: AnyPath, tasks: Sequence[Task], tuning: Tuning, finals: Mapping[str, Summary]
) -> Summary:
    policy = restore_policy(workdir)  # It plays other episodes than those that chose it.
    summary = summarize(policy, tasks, policy.record.config.eval.episodes)
    summary["choices"] = tuning.choices
    if "estimate" in finals[DEFAULT]:
        chosen = {
            task: finals[choice["candidate"]]["estimate"]["tasks"][task]
            for task, choice in tuning.choices.items()
        }
        summary["estimate"] = gather_estimates(chosen, finals[DEFAULT]["estimate"]["discount"])
    return summary


def search(
    tasks: Sequence[Task],
    pool: Source | None,
    config: ConfigDict,
    workdir: AnyPath,
    candidates: Sequence[Changes],
    train_all: TrainAll,
) -> Summary:
    """`tune`, with the training left to `train_all`."""
    check_names(tasks)
    if config.seeds:
        raise CdsError("tune trains one seed. Set `seed` in place of `seeds`.")
    if (workdir / "config.json").exists():
        raise CdsError(f"{workdir} holds a run. Give tune a workdir of its own.")
    offline = not config.eval.episodes or any(task.env is None for task in tasks)
    changes, stored = named(candidates, config), Tuning.read(workdir)
    if not stored or stored.candidates != list(changes):  # An earlier release added no clone.
        changes = named([*candidates, *cloning(tasks, config)], config)
    if offline and any("discount" in own for own in changes.values()):
        raise CdsError("Estimates under different discounts do not compare. Vary another field.")

    def variants(names: Sequence[str], stop_at: int | None) -> dict[str, Variant]:
        common = {"eval.estimate": offline, "checkpoint.stop_at": stop_at}
        return {
            name: _variant(config, workdir, name, {**changes[name], **common}) for name in names
        }

    everyone = variants(list(changes), max(1, round(SCREENING_SHARE * config.steps)))
    with claimed([workdir], config.devices.timeout):
        tuning = Tuning.read(workdir) or Tuning(list(changes))
        if tuning.candidates != list(changes):
            raise CdsError(
                f"{workdir} was tuned among {', '.join(tuning.candidates)}. Give the same "
                "candidates to resume, or choose another workdir."
            )
        # The default is trained first, and every other candidate has had its data.
        if ((default := everyone[DEFAULT].workdir(config.seed)) / "config.json").exists():
            advice = "Give the same ones to resume, or choose another workdir."
            check_data(RunRecord.read(default), tasks, pool, default, advice)
        if not tuning.finalists:
            few = len(everyone) <= 1 + FINALISTS
            tuning.finalists = (
                list(everyone) if few else survivors(_stage(everyone, train_all), FINALISTS)
            )
            tuning.write(workdir)
        say(f"Training these to the end: {', '.join(tuning.finalists)}.")
        finalists = variants(tuning.finalists, None)
        finals = _stage(finalists, train_all)
        for task in tasks:
            name, reason = choose_for(task.name, finals)
            folder = str(finalists[name].workdir(config.seed).relative_to(workdir))
            tuning.choices[task.name] = {"candidate": name, "reason": reason, "workdir": folder}
        tuning.write(workdir)
        summary = _final_summary(workdir, tasks, tuning, finals)
        write_json(workdir / "summary.json", summary)
    for task_name, choice in tuning.choices.items():
        say(f"{task_name} takes {choice['candidate']}, since {choice['reason']}.")
    return summary


def tune(
    tasks: Sequence[Task],
    config: ConfigDict | None = None,
    workdir: PathLike = "runs/tuned",
    *,
    pool: Source | None = None,
    candidates: Sequence[Changes] | None = None,
) -> Summary:
    """Chooses settings for each task: by rollouts where it has an `env`, otherwise by `estimate`.

    Called again with the same workdir, it resumes. `load_policy`, `evaluate`, `export` and
    `report` take that workdir.

    Args:
        tasks: As for `train`.
        config: The default candidate, which a task keeps unless another is shown to be better.
        workdir: Gets a folder for each candidate, `tune.json` and `summary.json`.
        pool: As for `train`.
        candidates: Changes to the config, such as `[{"sharing.rule": "all"}]`. By default the
            other sharing rules, and a learner nearer to the data and one further from it. A
            clone of each task's own log is always added.

    Returns:
        A summary like `train`'s. Its `choices` give each task's `candidate` and the `reason`.
    """
    config = default_config() if config is None else config
    check_names(tasks)
    if candidates is None:
        can_share = len(tasks) > 1 or pool is not None
        candidates = usual_candidates(config, can_share, has_rewards(tasks, config))

    def train_all(variants: Sequence[Variant]) -> dict[AnyPath, CdsError]:
        """In this process, since tasks hold functions. Each run takes all the cores."""
        failures = {}
        for index, variant in enumerate(variants):
            folder = variant.workdir(config.seed)
            try:
                if not variant.is_finished(config.seed):
                    train(tasks, variant.config, folder, pool=pool)
            except CdsError as error:
                if not index:
                    raise
                failures[folder] = error
        return failures

    return search(tasks, pool, config, as_path(workdir), candidates, train_all)
