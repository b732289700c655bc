"""Every setting, with its default and its bounds."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from cds_jax.errors import CdsError, CdsWarning, unknown


def default_config() -> ConfigDict:
    """Settings that suit an ordinary problem, whatever its units. Unknown fields are refused."""
    fields = {
        "domain": "",  # Where launchers get the tasks: a built-in name, or a Python file.
        "seed": 0,
        "seeds": (),  # Trains these in one program instead, each in a folder of its own.
        "steps": 50_000,
        "learner": "iql",
        "batch_size": 128,  # Rows for each task: half its own, half borrowed.
        "discount": 0.99,
        "backup_steps": 3,  # Logged steps in a Bellman target. More spread rewards faster.
        "target_rate": 0.02,  # How fast target networks follow.
        "final_rate_share": 1.0,  # Learning rates fall along a cosine to this share of themselves.
        "actor_decay": 0.0,  # AdamW's weight decay. It steadies a task that has few rows.
        "sharing": {
            "rule": "cds",
            "percentile": 50.0,  # The share of a task's own rows that a borrowed one has to beat.
            "hard": False,  # Weights of 0 or 1 in place of the sigmoid.
            "own_weight_chance": 0.0,  # How often a task's own rows get the weight too.
            "temperature_min": 0.0,  # Both clips are in units of Q.
            "temperature_max": placeholder(float),
            "temperature_decay": 0.995,
            "hipi_normalize": False,  # Subtracts each task's logsumexp over the batch first.
        },
        "network": {
            "hidden": (256, 256),
            "critics": 2,
            "layer_norm": True,  # In the critics and the value network.
            "orthogonal": False,  # Orthogonal initial weights, in place of LeCun's.
            "separate": False,  # Networks for each task, in place of a one-hot input.
            "fourier_inputs": (),  # Observation columns whose sines and cosines are appended.
            "fourier_octaves": 4,
            # Of the products between hidden layers: float32, bfloat16, or auto for the faster.
            "dtype": "auto",
            # Multiplies the outputs of critics, so that small weights reach large values. By
            # default it follows from the logged rewards.
            "value_scale": placeholder(float),
        },
        "observation": {
            "normalize": True,  # To mean 0 and spread 1.
            "per_task": False,  # Each task then rescales them by its own rows, unless behind ACL.
            "ignore": (),  # Columns that reward functions see and networks do not.
        },
        "reward": {
            "normalize": True,  # Each task's to mean 0 if it has no terminals, and to size 1.
            "scale": 1.0,  # After that, networks learn from scale * reward + shift.
            "shift": 0.0,
        },
        "cql": {
            "actor_rate": 1e-4,
            "critic_rate": 3e-4,
            "penalty_weight": 1.0,  # Beta. In the Lagrange form, its first value.
            "lagrange_target": placeholder(float),  # Tunes beta to hold the gap here.
            "min_gap": placeholder(float),  # Rows with a gap under this are not penalised further.
            "proposals": 10,  # Actions from each of uniform, pi(s) and pi(s').
            "backup_actions": 1,  # The backup takes the best of this many.
            "backup_entropy": False,
            "initial_entropy_weight": 1.0,
            "cloning_steps": 0,  # The actor first imitates the data for this long.
            "gradient_samples": 0,  # Back-propagates through this many proposals; 0 for all.
            # Penalises every n-th state of a batch, n times as hard. By default that is 2 for a
            # sampled gradient with 8 or more proposals, and otherwise 1.
            "penalty_stride": placeholder(int),
            "chunk": 24,  # States that a CPU penalises at a time; 0 for all.
        },
        "iql": {
            "actor_rate": 5e-4,
            "critic_rate": 5e-4,
            "expectile": 0.7,
            "inverse_temperature": 3.0,
            "max_weight": 100.0,  # Caps the exponentiated advantage.
            # Judges an action by what followed it in the log, not by Q. Sharper where the world
            # is deterministic; elsewhere it takes luck for skill.
            "trust_outcomes": False,
            # How the actor learns: awr weighs logged actions by their advantage, and ddpg_bc
            # climbs Q while it clones them.
            "extraction": "awr",
            "alpha": 1.0,  # The weight of cloning in ddpg_bc.
        },
        "rebrac": {
            "actor_rate": 3e-4,
            "critic_rate": 3e-4,
            "actor_penalty": 1.0,  # The price of squared distance from the logged action.
            "critic_penalty": 0.0,  # The same in the backup, from the next logged action.
            "noise": 0.2,  # The standard deviation of the noise on the backup's action.
            "noise_clip": 0.5,
            "actor_delay": 2,  # Updates of the critics for each of the actor and the targets.
        },
        "brac": {
            "actor_rate": 1e-4,
            "critic_rate": 3e-4,
            "behaviour_rate": 5e-4,
            "alpha": 0.3,  # The price of a nat of divergence from the behaviour policy.
            "divergence_samples": 4,
            "cloning_steps": 1_000,  # The actor first follows the behaviour model for this long.
        },
        "qtopt": {  # For images. `network.hidden` are its dense layers.
            "network": "keypoints",  # Or mt-opt, the paper's.
            "channels": 32,  # Of every convolution.
            "rate": 2e-3,
            "lag": 200,  # Updates between copies of the first target network to the second.
            "crop_margin": 1,  # Pixels by which a random crop may shift an image.
            "binary_actions": (),  # Columns that are either at their lowest or at their highest.
            "samples": 32,  # The search for the best action in a backup.
            "elites": 4,
            "rounds": 2,
            "acting_samples": 128,  # The policy's search.
            "acting_rounds": 4,
            "penalty_weight": 1.0,  # Of the term that takes unseen actions towards 0.
            "unseen_rounds": 2,  # Of the search among whose tries those are drawn.
            "unseen_draws": 8,
            "unseen_temperature": 1.0,  # Of the softmax of Q that they are drawn from.
        },
        "acl": {
            "enabled": False,  # Pre-trains a state encoder and freezes it, in front of the learner.
            "steps": 5_000,
            "hidden": (256, 256),
            "outputs": 256,
            "window": 8,
            "batch_size": 64,  # Windows. Each has the others as its negatives.
            "rate": 3e-4,
        },
        "data": {
            "source": "generated",  # Or d4rl. For built-in domains.
            "path": placeholder(str),  # A D4RL file to read in place of the download.
            "seed": 0,  # Of generation and splits, so that all training seeds share their data.
            "held_out": 0.05,  # The share kept back from each task that has no environment.
            "drop_glitches": True,  # Leaves out transitions with a lone value such as -9999.
        },
        "stream": {  # Image data, which is read from disk.
            "success_share": 0.5,  # Of a batch's rows. None leaves them as common as in the data.
            "threads": 1,  # Each reads a whole batch at a time.
            "prefetch": 4,  # Batches.
        },
        "eval": {
            "every": 10_000,  # 0 evaluates only at the end.
            "episodes": 10,  # For each task. 0 never evaluates in an environment.
            "max_steps": 10_000,  # Ends episodes of an environment that has no time limit.
            # Ends the run with an off-policy estimate. By default it does if a task has no
            # environment and the run has 10,000 steps or more.
            "estimate": placeholder(bool),
        },
        "checkpoint": {
            "every": 10_000,  # And at each evaluation, and at the end.
            "keep": 3,  # The latest ones. The best stays too.
            "stop_at": placeholder(int),  # Scores and pauses the run here, short of `steps`.
        },
        "log": {
            "every": 1_000,
            "profile": False,  # Traces a few steps into the workdir's `profile` folder.
        },
        "devices": {
            "count": placeholder(int),  # Divides each batch among this many; all by default.
            "coordinator": placeholder(str),  # HOST:PORT of process 0, for several processes.
            "processes": placeholder(int),
            "process_id": placeholder(int),
            "detect_pod": False,  # Asks the cluster for those three.
            "timeout": 60,  # Seconds of silence after which a process counts as lost.
            "compilation_cache": True,
        },
    }
    return ConfigDict(fields).lock()


def flatten(section: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by their dotted names, with lists as tuples."""
    flat = {}
    for name, value in section.items():
        if isinstance(value, ConfigDict | Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = tuple(value) if isinstance(value, list) else value
    return flat


# The value that leaves each of these fields for a run to choose.
OPEN_VALUES = {"network.value_scale": None, "network.dtype": "auto"}


def last_step(config: ConfigDict) -> int:
    """Where training ends or pauses. Learning rates follow `steps` either way."""
    return min(config.steps, config.checkpoint.stop_at or config.steps)


def left_open(config: ConfigDict) -> list[str]:
    values = flatten(config)
    return [field for field, value in OPEN_VALUES.items() if values[field] == value]


def update(config: ConfigDict, values: Mapping[str, Any], add: bool = False) -> ConfigDict:
    """Sets fields by their dotted names. Only with `add` may they be new."""
    for path, value in values.items():
        if not add and path not in flatten(config):
            raise unknown("config field", path, flatten(config))
        *sections, name = path.split(".")
        section = config
        with config.unlocked():
            for part in sections:
                if part not in section:
                    section[part] = ConfigDict()
                section = section[part]
            section[name] = value
    return config


def apply_presets(
    config: ConfigDict, presets: Mapping[str, Mapping[str, Any]], names: str
) -> ConfigDict:
    """Applies the comma-separated `names`, in the order in which `presets` lists them.

    It warns where one overrules another, unless that is `smoke`, whose job is to shrink the rest.
    """
    chosen = [name.strip() for name in names.split(",") if name.strip()]
    for name in chosen:
        if name not in presets:
            raise unknown("preset", name, presets)
    setters: dict[str, str] = {}
    for name in filter(chosen.__contains__, presets):
        overruled = [
            f"{field}={value!r} in place of {presets[earlier][field]!r} from {earlier!r}"
            for field, value in presets[name].items()
            if (earlier := setters.get(field)) and presets[earlier][field] != value
        ]
        if overruled and name != "smoke":
            message = f"The preset {name!r} overrules another: {'; '.join(overruled)}."
            warnings.warn(message, CdsWarning, stacklevel=2)
        update(config, presets[name])
        setters |= dict.fromkeys(presets[name], name)
    return config


# What a value must be, the test of it, and the fields that it holds for.
_BOUNDS: list[tuple[str, Callable[[Any], bool], str]] = [
    (
        "above 0",
        lambda x: x > 0,
        """steps backup_steps network.hidden network.critics network.fourier_octaves reward.scale
        network.value_scale cql.penalty_stride rebrac.actor_rate rebrac.critic_rate
        rebrac.actor_delay checkpoint.stop_at
        sharing.temperature_max cql.actor_rate cql.critic_rate cql.proposals cql.backup_actions
        cql.initial_entropy_weight iql.actor_rate iql.critic_rate iql.max_weight eval.max_steps
        checkpoint.keep log.every devices.count devices.processes devices.timeout brac.actor_rate
        brac.critic_rate brac.behaviour_rate brac.alpha brac.divergence_samples acl.steps
        acl.hidden acl.window acl.batch_size acl.rate qtopt.channels qtopt.rate qtopt.lag
        qtopt.samples qtopt.elites qtopt.rounds qtopt.acting_samples qtopt.acting_rounds
        qtopt.unseen_rounds qtopt.unseen_draws qtopt.unseen_temperature stream.threads
        stream.prefetch""",
    ),
    (
        "0 or more",
        lambda x: x >= 0,
        """sharing.temperature_min network.fourier_inputs observation.ignore cql.penalty_weight
        cql.cloning_steps cql.gradient_samples cql.chunk iql.inverse_temperature eval.every
        eval.episodes checkpoint.every actor_decay devices.process_id brac.cloning_steps
        qtopt.crop_margin qtopt.binary_actions qtopt.penalty_weight iql.alpha rebrac.actor_penalty
        rebrac.critic_penalty rebrac.noise rebrac.noise_clip""",
    ),
    ("from 0 to 2^32 - 1", lambda x: 0 <= x < 2**32, "seed seeds data.seed"),
    ("from 0 to 1", lambda x: 0 <= x <= 1, "discount final_rate_share sharing.own_weight_chance"),
    ("above 0 and at most 1", lambda x: 0 < x <= 1, "target_rate"),
    ("0 or more, and under 1", lambda x: 0 <= x < 1, "sharing.temperature_decay data.held_out"),
    ("between 0 and 1", lambda x: 0 < x < 1, "iql.expectile stream.success_share"),
    ("from 0 to 100", lambda x: 0 <= x <= 100, "sharing.percentile"),
    ("a positive multiple of 4", lambda x: x > 0 and x % 4 == 0, "acl.outputs"),
    ("even, and 2 or more", lambda x: x >= 2 and x % 2 == 0, "batch_size"),
]


def require(config: ConfigDict, fields: str, test: Callable[[Any], bool], wanted: str) -> None:
    """Refuses a value of the named fields, or an entry of one, that fails `test`."""
    values = flatten(config)
    for field in fields.split():
        value = values[field]
        entries = value if isinstance(value, tuple) else () if value is None else (value,)
        if not all(map(test, entries)):
            raise CdsError(f"{field} must be {wanted}, but it is {value!r}.")


def validate(config: ConfigDict) -> None:
    """Refuses settings that cannot work, naming the field."""
    from cds_jax.learners import LEARNERS
    from cds_jax.sharing import RULES

    values, defaults = flatten(config), flatten(default_config())
    for field, default in defaults.items():
        if field not in values:
            raise CdsError(f"The config has no {field}. Start from cds_jax.default_config().")
        if values[field] is None and default is not None and field != "stream.success_share":
            raise CdsError(f"{field} needs a value, such as {default!r}.")
        if isinstance(default, tuple):
            require(config, field, lambda x: isinstance(x, int), "a tuple of whole numbers")
    for field, value in values.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise CdsError(f"{field} must be finite, but it is {value}.")
    for wanted, test, fields in _BOUNDS:
        require(config, fields, test, wanted)
    choices = {
        "learner": list(LEARNERS),
        "sharing.rule": list(RULES),
        "network.dtype": ["auto", "float32", "bfloat16"],
        "iql.extraction": ["awr", "ddpg_bc"],
        "data.source": ["generated", "d4rl"],
    }
    for field, names in choices.items():
        if values[field] not in names:
            raise unknown(field, values[field], names)

    for field in ("network.hidden", "acl.hidden"):
        if not values[field]:
            raise CdsError(f"{field} needs at least one layer, such as (256, 256).")
    if len(set(config.seeds)) < len(config.seeds):
        raise CdsError(f"seeds names a seed twice: {config.seeds}.")
    if config.sharing.temperature_min > (config.sharing.temperature_max or math.inf):
        raise CdsError("sharing.temperature_min is above sharing.temperature_max.")
    if config.batch_size % (config.cql.penalty_stride or 1):
        raise CdsError(f"cql.penalty_stride must divide batch_size, which is {config.batch_size}.")
    if config.data.path and config.data.source != "d4rl":
        raise CdsError("data.path is read only with data.source=d4rl. Set that, or drop the path.")
