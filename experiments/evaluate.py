"""Restores a checkpoint and rolls it out, or with --offline estimates its returns from the logs."""

import contextlib
import json
import sys
from collections.abc import Sequence

from absl import flags

from cds_jax import cli
from cds_jax.errors import CdsError

WORKDIR = flags.DEFINE_string("workdir", None, "The run's folder.", required=True)
EPISODES = flags.DEFINE_integer("episodes", None, "For each task. By default as in training.")
STEP = flags.DEFINE_string("step", None, "A checkpoint's step, or `best`. By default the last.")
VIDEO = flags.DEFINE_bool("video", False, "Films an episode of each task into the workdir.")
OFFLINE = flags.DEFINE_bool("offline", False, "Estimates returns from the logs, with no simulator.")
TRIALS = flags.DEFINE_multi_string(
    "trials", [], "With --offline, TASK=LOG: real episodes of the policy. Repeat it for each task."
)
REPLAY = flags.DEFINE_list("replay", None, "Logged episodes' ids, to compare actions with.")
JSON = flags.DEFINE_bool("json", False, "Prints one JSON object in place of the table.")


def estimate_offline() -> None:
    from cds_jax.domains import load_domain
    from cds_jax.evaluation.estimate import estimate, format_estimate
    from cds_jax.evaluation.policy import restore_policy
    from cds_jax.storage.paths import as_path
    from cds_jax.training.problem import check_data

    trials = {task: log for task, _, log in (text.partition("=") for text in TRIALS.value)}
    if not all(trials.values()):
        raise CdsError("--trials takes a task's name and a log, as in --trials=hold=trials.csv.")
    with contextlib.redirect_stdout(sys.stderr):
        policy = restore_policy(WORKDIR.value, STEP.value)
        if not policy.record.config.domain:
            raise CdsError(
                "This run's config names no tasks, and a workdir holds no data. Call "
                "cds_jax.estimate(workdir, tasks), or train from a config file with get_tasks."
            )
        tasks, pool = load_domain(policy.record.config)
        advice = "To estimate it on other logs, call cds_jax.estimate(workdir, tasks)."
        check_data(policy.record, tasks, pool, as_path(WORKDIR.value), advice)
        found = estimate(policy, tasks, pool=pool, trials=trials or None)
    print(json.dumps(found) if JSON.value else format_estimate(found))


def main(argv: Sequence[str]) -> None:
    cli.refuse_arguments(argv)
    if (OFFLINE.value or REPLAY.value) and (VIDEO.value or EPISODES.value is not None):
        raise CdsError("--offline and --replay play no episodes. Drop --episodes and --video.")
    if OFFLINE.value and REPLAY.value:
        raise CdsError("Give either --offline or --replay.")
    if TRIALS.value and not OFFLINE.value:
        raise CdsError("--trials adds real episodes to an estimate, so it needs --offline.")
    if OFFLINE.value:
        estimate_offline()
        return

    from cds_jax.evaluation.policy import restore_policy
    from cds_jax.evaluation.summary import (
        evaluate_on_logs,
        evaluate_policy,
        format_summary,
        recover_tasks,
    )
    from cds_jax.evaluation.video import write_video
    from cds_jax.storage.paths import as_path

    with contextlib.redirect_stdout(sys.stderr):  # Environments may print.
        policy = restore_policy(WORKDIR.value, STEP.value)
        tasks = recover_tasks(policy)
        if REPLAY.value:
            summary = evaluate_on_logs(policy, tasks, REPLAY.value)
        else:
            summary = evaluate_policy(policy, tasks, EPISODES.value)
    print(json.dumps(summary) if JSON.value else format_summary(summary))
    if VIDEO.value:
        path = as_path(WORKDIR.value) / f"video-{policy.step}.mp4"
        with contextlib.redirect_stdout(sys.stderr):
            write_video(policy, tasks, path)
            print(f"Wrote {path}")


if __name__ == "__main__":
    cli.run(main)
