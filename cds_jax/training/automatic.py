"""Settings that a run works out from its data, unless the user gives them."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.config import settled, update
from cds_jax.config.schema import left_open
from cds_jax.data.images.stream import Stream
from cds_jax.data.sampler import Table
from cds_jax.data.traits import Traits
from cds_jax.errors import CdsError
from cds_jax.learners.bc import only_clones
from cds_jax.sharing.rules import rule_of
from cds_jax.training.devices import multiplies_bfloat16

LARGEST_OUTPUT = 10.0  # What a fresh network reaches within its first thousand updates.
SHORTEST_HORIZON, LONGEST_HORIZON = 100, 1_000
NARROWEST_BFLOAT16_LAYER = 128  # In narrower ones, rounding is as much work as multiplying.
NARROW, BROAD = 0.15, 0.4  # Of `Traits.action_breadth`.
MOST_STEP_NOISE = 1 / 3  # With more, a good outcome is often luck.
SLOW_STEP, MOST_SLOW_COLUMNS = 0.05, 3  # Sines of many columns let a network memorise episodes.
LONGEST_CHUNK, BLIND_ERROR, REACTION = 8, 0.25, 0.05
SHORT_RUN = 5_000  # In fewer updates, the actor's standard deviation is still falling.


class Choice(NamedTuple):
    """Values by field, and the reason for them all."""

    values: Mapping[str, object]
    reason: str


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _is_sparse(traits: Traits) -> bool:
    return traits.reward_gap >= SHORTEST_HORIZON


def _is_broad(traits: Traits) -> bool:
    return traits.action_breadth > (NARROW + BROAD) / 2


def _has_flow(config: ConfigDict) -> bool:
    return config.learner == "bc" or (config.learner, config.iql.extraction) == ("iql", "flow")


def _chunk_length(config: ConfigDict, traits: Traits) -> int:
    """Chunks suit a behaviour that follows through on its moves, and hardly reacts meanwhile."""
    if "flow.chunk" not in left_open(config):
        return config.flow.chunk
    longest = LONGEST_CHUNK if "backup_steps" in left_open(config) else config.backup_steps
    length = 1
    while 2 * length <= longest and (errors := traits.prediction_errors(2 * length - 1)):
        reacting, blind, both = errors
        if blind > BLIND_ERROR * reacting or blind - both > REACTION * reacting:
            break
        length *= 2
    return length


def actor(config: ConfigDict, traits: Traits) -> Choice:
    """A Gaussian is cheaper than a flow, but gives one action, and averages those that differ."""
    if config.learner == "iql" and config.iql.extraction in ("awr", "ddpg_bc"):
        return Choice({}, "")
    if (length := _chunk_length(config, traits)) > 1:
        reason = "the logged actions follow from those before them"
    elif traits.has_choices:
        reason = "the actions hold choices or directions, which must not be averaged"
    elif _has_flow(config):
        reason = "the logged actions follow the latest observation"
    else:
        return Choice({"iql.extraction": "awr"}, "each action is an amount, and answers a state")
    extraction = {"iql.extraction": "flow"} if config.learner == "iql" else {}
    return Choice({"flow.chunk": length} | extraction, reason)


def flow_network(config: ConfigDict, traits: Traits) -> Choice:
    hidden = [*config.network.hidden, *config.network.hidden[-1:]]
    values = {"flow.hidden": tuple(hidden)} if _has_flow(config) else {}
    return Choice(values, "a flow needs one layer more than a critic")


def flow_temperature(config: ConfigDict, traits: Traits) -> Choice:
    if not _has_flow(config):
        return Choice({}, "")
    if config.learner == "bc" or config.flow.chunk > 1:
        return Choice({"flow.temperature": 1.0}, "a controller is to vary as the log does")
    return Choice({"flow.temperature": 0.0}, "a new draw at every step would only add jitter")


def clone(config: ConfigDict, traits: Traits) -> Choice:
    values = {"backup_steps": config.flow.chunk}
    return Choice(values, "a batch has to hold whole chunks")


def horizon(config: ConfigDict, traits: Traits) -> Choice:
    """Far rewards need a long horizon.

    Long backups let many behaviours drift far enough apart to be ranked. Among the small
    variations of one behaviour, they only add noise to the gradient of Q.
    """
    shortest = max(3, settled(config).flow.chunk)
    if not _is_sparse(traits):
        return Choice({"discount": 0.99, "backup_steps": shortest}, "rewards are dense")
    gap = traits.reward_gap
    discount = round(1 - _rounded(1 / min(gap, LONGEST_HORIZON)), 4)
    values = {"discount": discount, "backup_steps": max(shortest, 8 * _is_broad(traits))}
    return Choice(values, f"rewards are sparse (one change in {gap:,.0f} steps)")


def _stitches(config: ConfigDict, traits: Traits) -> bool:
    """Whether a far reward has to be reached by joining the better parts of many behaviours."""
    return (
        config.iql.extraction != "ddpg_bc"
        and _is_sparse(traits)
        and _is_broad(traits)
        and traits.step_noise < MOST_STEP_NOISE
    )


def optimism(config: ConfigDict, traits: Traits) -> Choice:
    """Q averages over the rest of a long backup, which hides the better routes. Outcomes don't."""
    fields, given = ("iql.trust_outcomes", "iql.expectile"), config.iql.trust_outcomes
    if given is True:
        values, reason = (True, 0.8), "iql.trust_outcomes is set by hand"
    elif given is not False and _stitches(config, traits):
        values, reason = (True, 0.8), "the logged steps vary, and chance plays little part in them"
    elif _is_sparse(traits):
        values, reason = (False, 0.9), "few logged actions lead to a reward"
    else:
        values, reason = (False, 0.7), "rewards are dense"
    return Choice(dict(zip(fields, values, strict=True)), reason)


def fourier_features(config: ConfigDict, traits: Traits) -> Choice:
    """To rank routes, V has to tell apart states that differ by a few steps of a position."""
    if "network.fourier_inputs" not in left_open(config):
        return Choice({"network.fourier_octaves": 4}, "the Fourier inputs are set by hand")
    sizes = traits.step_sizes
    slow = tuple(np.flatnonzero((sizes > 0) & (sizes < SLOW_STEP)).tolist())
    if _stitches(config, traits) and 0 < len(slow) <= MOST_SLOW_COLUMNS:
        reason = "a step changes those columns very little"
    else:
        slow, reason = (), "no few columns need finer detail"
    return Choice({"network.fourier_inputs": slow, "network.fourier_octaves": 3}, reason)


def observation_noise(config: ConfigDict, traits: Traits) -> Choice:
    """Where many episodes linger, their transitions drown the few that pass through."""
    if _stitches(config, traits) and "iql.inverse_temperature" in left_open(config):
        return Choice({"iql.observation_noise": 0.05}, "the policy must not stop where the log did")
    return Choice({"iql.observation_noise": 0.0}, "the actor needs no smoothing")


def extraction(config: ConfigDict, traits: Traits) -> Choice:
    """Weighting picks among many behaviours. With one, it only adds noise, and ascent is better."""
    fields = "iql.normalize_advantages", "iql.inverse_temperature", "iql.ascent"
    if config.iql.extraction == "ddpg_bc" or "iql.inverse_temperature" not in left_open(config):
        plain = False, settled(config).iql.inverse_temperature, 0.0
        return Choice(dict(zip(fields, plain, strict=True)), "the actor is set by hand")
    if _has_flow(config) and config.flow.chunk > 1:
        reason = "the critics judge only the first action of a chunk"
        return Choice(dict(zip(fields, (True, 1.0, 0.0), strict=True)), reason)
    if config.steps < SHORT_RUN:
        return Choice(dict(zip(fields, (True, 3.0, 0.0), strict=True)), "the run is short")
    breadth = traits.action_breadth
    share = float(np.clip((breadth - NARROW) / (BROAD - NARROW), 0, 1))
    weighting = 1.0 if traits.has_choices else share  # Ascent moves only amounts.
    values = True, round(4 * weighting, 1), round(1 - share, 2)
    reason = f"observations explain {1 - breadth:.0%} of the variance of the logged actions"
    return Choice(dict(zip(fields, values, strict=True)), reason)


def schedule(config: ConfigDict, traits: Traits) -> Choice:
    rates = {"iql.actor_rate": 1e-3, "iql.critic_rate": 1e-3}
    if config.steps < SHORT_RUN:
        return Choice({**rates, "final_rate_share": 1.0}, "the run is short")
    return Choice({**rates, "final_rate_share": 0.05}, "critics settle as the learning rate falls")


def penalty(config: ConfigDict, traits: Traits) -> Choice:
    """Where Q alone picks among choices, a strong penalty makes it pick the most common one."""
    spaces = traits.table.spaces
    if not spaces or len(spaces.choices) < traits.table.sizes[1]:
        return Choice({}, "")
    values = {"cql.penalty_weight": 0.07, "final_rate_share": 0.02}
    return Choice(values, "small differences in Q decide among the choices")


def heads(config: ConfigDict, traits: Traits) -> Choice:
    if config.network.separate or config.acl.enabled or config.observation.per_task:
        return Choice({"network.heads": False}, "the tasks do not share their inputs")
    if config.iql.extraction == "ddpg_bc":
        return Choice({"network.heads": False}, "ddpg_bc saturates a head before the trunk learns")
    return Choice({"network.heads": True}, "one pass over a transition then trains every task")


def max_value(config: ConfigDict, traits: Traits) -> Choice:
    largest = float(np.ceil(traits.largest_value(config.discount)))
    return Choice({"iql.max_value": largest}, "the scaled rewards cannot add up to more")


def value_scale(config: ConfigDict, traits: Traits) -> Choice:
    """A steady cost or prize adds up to values that a critic would take long to grow into."""
    steps = 1 / max(1 - settled(config).discount, 1 / LONGEST_HORIZON)
    steady = float(np.abs(np.mean(traits.table.rewards, axis=0, dtype=np.float64)).max()) * steps
    reason = f"the mean scaled reward adds up to {steady:,.0f} over the discount's horizon"
    return Choice({"network.value_scale": _rounded(max(1.0, steady / LARGEST_OUTPUT))}, reason)


def sharing_rule(config: ConfigDict) -> Choice:
    if config.learner == "bc":
        return Choice({"sharing.rule": "none"}, "a clone of other tasks' logs would do their tasks")
    return Choice({"sharing.rule": rule_of(config)}, "no other rule is asked for")


def precision(config: ConfigDict, has_images: bool) -> Choice:
    """The faster one for the products between hidden layers."""
    hidden, on_cpu = config.network.hidden, jax.default_backend() == "cpu"
    if not multiplies_bfloat16():
        reason = "this hardware has no bfloat16 instructions that XLA uses"
    elif on_cpu and has_images:
        reason = "the image networks do not use a CPU's bfloat16 instructions"
    elif on_cpu and (len(hidden) < 2 or min(hidden) < NARROWEST_BFLOAT16_LAYER):
        reason = "the networks are too small to gain from bfloat16"
    else:
        return Choice({"network.dtype": "bfloat16"}, "this hardware multiplies it faster")
    return Choice({"network.dtype": "float32"}, reason)


# In this order, since later ones read the discount.
Chooser = Callable[[ConfigDict, Traits], Choice]
FOR_ACTOR: list[Chooser] = [actor, flow_network, flow_temperature]
FOR_IQL: list[Chooser] = [
    *FOR_ACTOR,
    horizon,
    optimism,
    fourier_features,
    observation_noise,
    extraction,
    schedule,
    heads,
    max_value,
]


def _choosers(config: ConfigDict) -> list[Chooser]:
    if only_clones(config):
        return [*FOR_ACTOR, clone, schedule, heads]
    own: dict[str, list[Chooser]] = {"iql": FOR_IQL, "bc": FOR_IQL, "cql": [penalty]}
    return [*own.get(config.learner, []), value_scale]


def _take(config: ConfigDict, reasons: dict[str, str], choice: Choice) -> None:
    fields = left_open(config)
    values = {k: v for k, v in choice.values.items() if k in fields}
    update(config, values)
    reasons.update(dict.fromkeys(values, choice.reason))


def choose_learner(config: ConfigDict, has_rewards: bool) -> tuple[ConfigDict, dict[str, str]]:
    """As `choose_settings`, for the learner and the rule. Preparing the data depends on them."""
    config, reasons = copy.deepcopy(config), dict[str, str]()
    learner, reason = (
        ("iql", "there are rewards") if has_rewards else ("bc", "there are no rewards")
    )
    _take(config, reasons, Choice({"learner": learner}, reason))
    _take(config, reasons, sharing_rule(config))
    return config, reasons


def choose_settings(config: ConfigDict, data: Table | Stream) -> tuple[ConfigDict, dict[str, str]]:
    """A copy of `config` with its open fields filled in, and the reason for each chosen value.

    A field that nothing chooses for this learner gets its declared default.
    """
    config, reasons = copy.deepcopy(config), dict[str, str]()
    take = functools.partial(_take, config, reasons)
    if isinstance(data, Table):
        traits = Traits(data)
        for chooser in _choosers(config):
            take(chooser(config, traits))
    else:
        take(Choice({"network.value_scale": 1.0}, "values are chances of success"))
    take(precision(config, has_images=not isinstance(data, Table)))
    config = settled(config)
    if _has_flow(config) and config.flow.chunk > config.backup_steps:
        raise CdsError(f"backup_steps must be at least flow.chunk, which is {config.flow.chunk}.")
    return config, reasons
