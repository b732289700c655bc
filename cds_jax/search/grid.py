"""A grid of runs: which there are, which are left, and running those."""

import contextlib
import copy
import dataclasses
import itertools
import re
import urllib.parse
from collections.abc import Mapping, Sequence

from ml_collections import ConfigDict

from cds_jax.config import update, validate
from cds_jax.config.loading import load_config
from cds_jax.domains import load_domain
from cds_jax.errors import CdsError, Diverged
from cds_jax.evaluation.record import RunRecord
from cds_jax.search.executors import RunQueue
from cds_jax.search.launches import Launch, run_all
from cds_jax.sharing.rules import idle_fields, refuse_unread_settings, unread_settings
from cds_jax.storage.checkpoints import last_step, saved_steps
from cds_jax.storage.paths import AnyPath, log_folder
from cds_jax.storage.workdir import read_summary
from cds_jax.training.problem import check_data
from cds_jax.training.run import say


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """One cell of the grid. Each of its seeds trains in `folder / seed_N`."""

    folder: AnyPath
    flags: tuple[str, ...]
    config: ConfigDict

    def workdir(self, seed: int) -> AnyPath:
        return self.folder / f"seed_{seed}"

    def is_finished(self, seed: int) -> bool:
        """False too for a run with other settings, so that `train` will name them."""
        workdir = self.workdir(seed)
        try:
            record = RunRecord.read(workdir)
            wanted = update(copy.deepcopy(self.config), {"seed": seed, "seeds": ()})
            record.refuse_conflicts(wanted, None, workdir)
            summary = read_summary(workdir)
        except CdsError:
            return False
        return summary is not None and summary["step"] == last_step(wanted)

    def launch(self, seeds: Sequence[int]) -> Launch:
        numbers = ",".join(map(str, seeds))
        flags = *self.flags, f"--config.seeds={numbers}", f"--workdir={self.folder}"
        return Launch(("train", *flags), log_folder(self.folder) / f"seed_{numbers}.log")


def parse_axis(text: str) -> tuple[str, list[str]]:
    """Reads `FIELD=A,B`. A value that is a list stands in brackets: `network.hidden=[8,8],[16]`."""
    field, _, values = text.removeprefix("config.").partition("=")
    choices = [x.strip() for x in re.findall(r"\s*\[.*?\]|\s*\(.*?\)|[^,]+", values)]
    if not choices:
        raise CdsError(f"--vary has {text!r}. Write FIELD=A,B, as in sharing.percentile=50,90.")
    if field in ("seed", "seeds", "sharing.rule"):
        raise CdsError(f"Vary {field} with --seeds or --rules.")
    return field, choices


def plan(
    config: str, settings: Sequence[str], axes: Mapping[str, Sequence[str]], workdir: AnyPath
) -> list[Variant]:
    """Every combination of the values in `axes`, checked before anything runs.

    A rule's setting applies to the variants whose rule reads it, and some rule has to.
    """
    variants, given = dict[tuple, Variant](), []
    for values in itertools.product(*(dict.fromkeys(values) for values in axes.values())):
        chosen = [f"{field}={value}" for field, value in zip(axes, values, strict=True)]
        own = [*settings, *(f"--config.{choice}" for choice in chosen)]
        loaded = load_config(config, own)
        validate(loaded)
        given.append(copy.deepcopy(loaded))
        defaults = unread_settings(loaded)
        own += [f"--config.{field}={value}" for field, value in defaults.items()]
        name = urllib.parse.quote(",".join(chosen).removeprefix("sharing.rule="), safe=",=[]")
        variant = Variant(workdir / name, (f"--config={config}", *own), update(loaded, defaults))
        # Those that differ only in what their rule does not read are one run.
        idle = idle_fields(loaded)
        variants.setdefault(tuple(x for x in chosen if x.partition("=")[0] not in idle), variant)
    try:
        refuse_unread_settings(*given)
    except CdsError:  # A grid that is stored already goes on as it began.
        if not any(any(x.folder.glob("*/config.json")) for x in variants.values()):
            raise
    return list(variants.values())


def check_stored_runs(variants: Sequence[Variant]) -> None:
    """Raises if any run that is there already had other data, rewards or skills."""
    advice = "Give the same ones to go on, or choose another workdir."
    for variant in variants:
        checked = []
        for path in variant.folder.glob("seed_*/config.json"):
            try:
                record = RunRecord.read(path.parent)
                wanted = update(copy.deepcopy(variant.config), {"seed": record.config.seed})
                record.refuse_conflicts(wanted, None, path.parent)
            except CdsError:
                continue  # `train` will name what is wrong with it.
            digests = [own.digest for own in record.data.values()]
            if (identity := (record.fingerprint, digests, record.tasks)) not in checked:
                check_data(record, *load_domain(record.complete(wanted)), path.parent, advice)
                checked.append(identity)


def _groups(variant: Variant, seeds: Sequence[int], vmap: bool) -> list[list[int]]:
    """The unfinished seeds. Those that stand at the same step can share a program."""
    groups: dict[object, list[int]] = {}
    for seed in seeds:
        if not variant.is_finished(seed):
            key = max(saved_steps(variant.workdir(seed)), default=None) if vmap else seed
            groups.setdefault(key, []).append(seed)
    return list(groups.values())


def run_grid(
    variants: Sequence[Variant],
    seeds: Sequence[int],
    workers: int | None,
    vmap: bool,
    run: RunQueue = run_all,
) -> dict[AnyPath, CdsError]:
    """Trains what is left. Returns the workdirs of the runs that failed, with the causes."""
    # Seed by seed, so that a grid that is cut short still compares like with like.
    left = [(variant, group) for variant in variants for group in _groups(variant, seeds, vmap)]
    left.sort(key=lambda job: seeds.index(job[1][0]))
    jobs = {variant.launch(group): (variant, group) for variant, group in left}
    total = len(variants) * len(seeds)
    say(f"{total - sum(len(group) for _, group in left)} of {total} runs are finished already.")

    failures, queue = {}, list(jobs)
    with contextlib.closing(run(queue, workers)) as endings:
        for launch, status in endings:
            variant, group = jobs[launch]
            say(f"{'failed' if status else 'finished'}: {launch.log}")
            if status and len(group) > 1:  # One seed may have taken the others with it.
                singles = {variant.launch([seed]): (variant, [seed]) for seed in group}
                jobs |= singles
                queue.extend(singles)
            elif status:
                cause = f"killed by signal {-status}" if status < 0 else launch.last_words()
                kind = Diverged if status == Diverged.status else CdsError
                failures[variant.workdir(group[0])] = kind(cause)
    return failures
