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
from cds_jax.data.echoes import echoes
from cds_jax.data.images.stream import Stream
from cds_jax.data.sampler import Table
from cds_jax.data.traits import Traits
from cds_jax.errors import CdsError
from cds_jax.learners.bc import only_clones
from cds_jax.learners.evidence import BROAD
from cds_jax.sharing.rules import rule_of
from cds_jax.training.devices import multiplies_bfloat16

LARGEST_OUTPUT = 10.0  # What a fresh network reaches within its first thousand updates.
SHORTEST_HORIZON, LONGEST_HORIZON = 100, 1_000
NARROWEST_BFLOAT16_LAYER = 128  # In narrower ones, rounding is as much work as multiplying.
BACKUP_SHARE = 0.02  # Of the horizon.
MOST_STEP_NOISE = 1 / 3  # With more, a good outcome is often luck.
SLOW_STEP, MOST_SLOW_COLUMNS = 0.05, 3  # Sines of many columns let a network memorise episodes.
LONG_BACKUP, DRAWS = 8, 16
# By a chunk's length, the share of an action's variance that may be unforeseeable. Longest first.
BLIND_ERRORS = {8: 0.125, 4: 0.5, 2: 0.5}
BLIND_SHARE, REACTION = 0.8, 0.05
SHORT_RUN = 5_000  # In fewer updates, neither the critics nor the actor's spread settle.


class Choice(NamedTuple):
    """Values by field, and the reason for them all."""

    values: Mapping[str, object]
    reason: str


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _has_flow(config: ConfigDict) -> bool:
    return config.learner == "bc" or (config.learner, config.iql.extraction) == ("iql", "flow")


def _has_gaussian(config: ConfigDict) -> bool:
    """Before the actor is chosen, that is only so if it is set by hand."""
    return config.learner == "iql" and config.iql.extraction in ("awr", "ddpg_bc")


def _chunk_length(config: ConfigDict, traits: Traits) -> int:
    """Chunks suit a behaviour that follows through on its moves, and hardly reacts meanwhile."""
    if "flow.chunk" not in left_open(config):
        return config.flow.chunk
    longest = np.inf if "backup_steps" in left_open(config) else config.backup_steps
    for length, most_error in BLIND_ERRORS.items():
        if length <= longest and (errors := traits.prediction_errors(length - 1)):
            reacting, blind, both = errors
            is_foreseen = blind <= min(most_error, BLIND_SHARE * reacting)
            if is_foreseen and blind - both <= REACTION * reacting:
                return length
    return 1


def actor(config: ConfigDict, traits: Traits) -> Choice:
    """A Gaussian is cheaper than a flow, but gives one action, and averages those that differ."""
    if _has_gaussian(config):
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


def controller_noise(config: ConfigDict, traits: Traits) -> Choice:
    if not _has_flow(config):
        is_open = config.iql.extraction == "awr" and "iql.inverse_temperature" in left_open(config)
        can_stall = config.steps >= SHORT_RUN and traits.reward_gap >= SHORTEST_HORIZON
        values = {"iql.dither": 0.25} if is_open and can_stall else {}
        return Choice(values, "far from any reward, a policy without noise can stall for good")
    if config.learner == "bc" or config.flow.chunk > 1:
        return Choice({"flow.temperature": 1.0}, "a controller is to vary as the log does")
    return Choice({"flow.temperature": 0.0}, "a new draw at every step would only add jitter")


def clone(config: ConfigDict, traits: Traits) -> Choice:
    values = {"backup_steps": config.flow.chunk}
    return Choice(values, "a batch has to hold whole chunks")


def _horizon(gap: float) -> float:
    return float(np.clip(gap, SHORTEST_HORIZON, LONGEST_HORIZON))


def _rewards(traits: Traits) -> str:
    sparse = f"the reward changes once in {traits.reward_gap:,.0f} steps"
    return sparse if traits.reward_gap >= SHORTEST_HORIZON else "rewards are dense"


def horizon(config: ConfigDict, traits: Traits) -> Choice:
    """Values have to reach the next reward, and the next fall or goal."""
    steps = _horizon(max(traits.reward_gap, traits.ending_gap))
    ending = f"a terminal comes once in {traits.ending_gap:,.0f} steps"
    reason = ending if steps > _horizon(traits.reward_gap) else _rewards(traits)
    return Choice({"discount": round(1 - _rounded(1 / steps), 4)}, reason)


def backups(config: ConfigDict, traits: Traits) -> Choice:
    """Long backups let many behaviours drift far enough apart to be ranked.

    Among the small variations of one behaviour, they only add noise to the gradient of Q.
    """
    breadth = min(1, traits.action_breadth / BROAD)
    steps = round(BACKUP_SHARE * _horizon(traits.reward_gap) * breadth)
    steps = max(3, steps, settled(config).flow.chunk)
    return Choice({"backup_steps": steps}, _rewards(traits))


def optimism(config: ConfigDict, traits: Traits) -> Choice:
    """Q averages over the rest of a long backup, which hides the better routes. Outcomes don't."""
    is_long = config.iql.extraction != "ddpg_bc" and config.backup_steps >= LONG_BACKUP
    trusted = traits.step_noise < MOST_STEP_NOISE and is_long
    reason = f"chance accounts for {traits.step_noise:.0%} of the variance of a step"
    reason = reason if is_long else "Q alone judges the actions"
    return Choice({"iql.trust_outcomes": trusted, "iql.expectile": 0.8}, reason)


def fourier_features(config: ConfigDict, traits: Traits) -> Choice:
    """Far from any reward, V has to tell apart states that differ by a few steps of a position.

    An actor that sharp stops wherever many episodes lingered, so its observations get noise.
    """
    if "network.fourier_inputs" not in left_open(config):
        return Choice({"network.fourier_octaves": 4}, "the Fourier inputs are set by hand")
    sizes = traits.step_sizes
    slow = tuple(np.flatnonzero((sizes > 0) & (sizes < SLOW_STEP)).tolist())
    if traits.reward_gap < SHORTEST_HORIZON or not 0 < len(slow) <= MOST_SLOW_COLUMNS:
        return Choice({"network.fourier_inputs": ()}, "no few columns need finer detail")
    values = {"network.fourier_inputs": slow, "network.fourier_octaves": 3}
    noise = {"iql.observation_noise": round(min(traits.action_breadth / 8, SLOW_STEP), 2)}
    return Choice(values | noise, "a step changes those columns very little")


def improvement(config: ConfigDict, traits: Traits) -> Choice:
    """The most that a policy may leave its clone. The learner measures how much of it to take."""
    fields = "iql.normalize_advantages", "iql.cautious", "iql.inverse_temperature", "iql.ascent"
    values: tuple[object, ...]
    has_chunks = settled(config).flow.chunk > 1
    if config.iql.extraction == "ddpg_bc" or fields[2] not in left_open(config):
        values, reason = (False, False), "the actor is set by hand"
    elif config.steps < SHORT_RUN:
        values, reason = (True, False, 1.0 if has_chunks else 3.0, 0.0), "the run is short"
    else:
        values = True, config.network.critics > 1, *((1.0, 0.0) if has_chunks else (4.0, 1.0))
        reason = "the policy is to leave its clone as far as the critics agree"
    return Choice(dict(zip(fields, values, strict=False)), reason)


def ranking(config: ConfigDict, traits: Traits) -> Choice:
    """V has to be about as hopeful as a policy that takes the best of its draws.

    Such a V also takes its own errors for gains, once in every backup, so backups must be few.
    """
    if not (config.learner == "iql" and _has_flow(config) and config.flow.chunk > 1):
        return Choice({}, "")
    steps = round(BACKUP_SHARE / max(1 - config.discount, 1 / LONGEST_HORIZON))
    values = {"backup_steps": max(steps, config.flow.chunk), "flow.draws": DRAWS}
    values |= {"iql.expectile": 0.95, "iql.trust_outcomes": False}
    return Choice(values, "the critics rank whole chunks")


def least_breadth(config: ConfigDict, traits: Traits) -> Choice:
    """Whole chunks differ enough to be ranked even within one behaviour, given enough of them."""
    values = (
        {"iql.least_breadth": _rounded(traits.plenty)} if settled(config).flow.chunk > 1 else {}
    )
    return Choice(values, "critics that memorise a few like episodes agree without cause")


def regulariser(config: ConfigDict, traits: Traits) -> Choice:
    """Decay keeps an actor smooth between a few episodes. Rare large weights would undo its fit."""
    is_open = config.iql.normalize_advantages is True and config.steps >= SHORT_RUN
    if not ((config.learner == "bc" or is_open) and traits.plenty < 1):
        return Choice({}, "")
    cap = {} if config.learner == "bc" else {"iql.max_weight": 10.0}
    return Choice({"actor_decay": 0.3} | cap, "the actor could memorise the smallest task")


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
FOR_ACTOR: list[Chooser] = [actor, flow_network, controller_noise]
FOR_IQL: list[Chooser] = [
    *FOR_ACTOR,
    horizon,
    ranking,
    least_breadth,
    backups,
    optimism,
    fourier_features,
    improvement,
    regulariser,
    schedule,
    heads,
    max_value,
]


def _choosers(config: ConfigDict) -> list[Chooser]:
    if only_clones(config):
        return [*FOR_ACTOR, clone, regulariser, schedule, heads]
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


def _plans_ahead(config: ConfigDict, table: Table) -> bool:
    can_flow = config.learner in ("iql", "bc") and not _has_gaussian(config)
    return can_flow and _chunk_length(config, Traits(table)) > 1


def choose_columns(config: ConfigDict, data: Table | Stream) -> tuple[ConfigDict, dict[str, str]]:
    """As `choose_settings`, for what networks see of an observation. Scaling depends on it."""
    config, reasons = copy.deepcopy(config), dict[str, str]()
    if "observation.ignore" in left_open(config):
        found = echoes(data, _plans_ahead(config, data)) if isinstance(data, Table) else ()
        config.observation.ignore = found
        reason = "the logged actions keep up those speeds, and a policy would only copy them"
        reasons = {"observation.ignore": reason} if found else {}
    if "observation.zoom" in left_open(config):
        is_shared = not (config.acl.enabled or config.observation.per_task)
        config.observation.zoom = config.learner in ("iql", "bc") and is_shared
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
