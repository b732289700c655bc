"""What a report begins with: whether the policy beats its logs, and how it acts beside them."""

from collections.abc import Iterator
from typing import Any

from cds_jax.analysis.figures import INK, colour, traces
from cds_jax.analysis.page import Block, Section, records_table
from cds_jax.analysis.runs import Runs
from cds_jax.evaluation.replay import describe_errors
from cds_jax.evaluation.summary import Summary
from cds_jax.evaluation.verdict import in_words

MOST_TRACED = 4  # So many tasks' episodes are plotted.
GAINS = (
    "The gain is in discounted return, over the behaviour in the run's own log, with its 95% "
    "interval. It is estimated from that log alone."
)
ERRORS = (
    "The policy was shown held-out episodes. An error is a root mean square in the log's units, "
    "or for a choice the share of the steps in which it differs. A clone of demonstrations should "
    "beat repeating the last action. A policy that improves on its log has to differ from it."
)
Entry = tuple[dict[str, Any], str, Any]


def _entries(runs: Runs, *keys: str, tuned: Summary | None = None) -> Iterator[Entry]:
    """What each summary holds under `keys` for a task, with its place in a table and in words."""
    summaries = [(k, x.record.config.seed, x.summary) for k, v in runs.variants.items() for x in v]
    summaries[:0] = [("(chosen)", runs.first.record.config.seed, tuned)] if tuned else []
    for label, seed, found in summaries:
        for key in keys:
            found = found.get(key, {})
        where = f" in {label}, seed {seed}" * (len(summaries) > 1)
        for task, own in found.items():
            yield {"variant": label, "seed": seed, "task": task}, task + where, own


def verdict_sections(runs: Runs, tuned: Summary | None) -> list[Section]:
    entries = list(_entries(runs, "estimate", "tasks", tuned=tuned))
    records = [
        place
        | {"verdict": own["verdict"], "gain": own["gain"]}
        | dict(zip(("from", "to"), own["gain_interval"] or ("", ""), strict=True))
        | {"estimated return": own["value"], "logged": own["logged_value"]}
        for place, _, own in entries
    ]
    blocks = [
        Block(points=[in_words(name, own) for _, name, own in entries]),
        Block(text=GAINS, table=records_table(records)),
    ]
    return [Section("estimates", "Is it better than the logs?", blocks, records)] * bool(records)


def _trace_blocks(runs: Runs) -> Iterator[Block]:
    """Runs that held out the same episode share a plot."""
    legend = {"the log": INK} | {label: colour(i) for i, label in enumerate(runs.variants)}
    for task in runs.tasks[:MOST_TRACED]:
        plots: dict[tuple, dict[str, list[float]]] = {}
        for label, (run, *_) in runs.variants.items():
            for episode in run.summary.get("traces", {}).get(task, []):
                for column, own in episode.items():
                    lines = plots.setdefault((column, *own["log"]), {INK: own["log"]})
                    lines[legend[label]] = own["policy"]
        if plots:
            pictures = [(key[0], traces(lines)) for key, lines in plots.items()]
            yield Block(f"Held-out episodes of {task}", legend=legend, pictures=pictures)


def action_sections(runs: Runs) -> list[Section]:
    entries = list(_entries(runs, "action_errors"))
    records = [
        place | {"action": column, "policy": x["policy"], "repeating the last": x["last_action"]}
        for place, _, own in entries
        for column, x in own.items()
    ]
    blocks = [
        Block(points=[describe_errors(name, own) for _, name, own in entries]),
        Block(text=ERRORS, table=records_table(records)),
        *_trace_blocks(runs),
    ]
    return [Section("actions", "Actions beside the log", blocks, records)] * bool(records)


def movement_sections(runs: Runs) -> list[Section]:
    measures = "mean change in a step", "share of steps with a switch"
    records = [
        place
        | {"action": column, "measure": measures[x["switches"]]}
        | {"policy": x["policy"], "log": x["log"]}
        for place, _, own in _entries(runs, "movement")
        for column, x in own.items()
    ]
    text = "How much each action moves when the policy is shown the held-out episodes."
    blocks = [Block(text=text, table=records_table(records))]
    return [Section("movement", "Movement", blocks, records)] * bool(records)
