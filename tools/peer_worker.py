"""Runs another library's learner, perhaps in that library's own environment.

Each line of input is a number of updates, and each answer is how many were made. A library is
driven as its own training script drives it. None trains several seeds at once, so for that the JAX
ones have their step wrapped in `jax.vmap`.
"""

import functools
import importlib
import json
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

Data = dict[str, np.ndarray]
Train = Callable[[int], int]

# The scripts import these for data, logs and flags. An update uses none of them.
UNUSED = ("d4rl", "gcsfs", "gym", "omegaconf", "wandb")


def _import_script(checkout: str, name: str) -> Any:
    sys.modules.update({module: mock.MagicMock() for module in UNUSED})
    sys.modules["omegaconf"].OmegaConf.from_cli.return_value = {}
    sys.path.insert(0, checkout)
    return importlib.import_module(name)


def _for_each_seed(tree: Any, seeds: int) -> Any:
    import jax

    return jax.tree.map(lambda x: jax.numpy.stack([x] * seeds), tree)


def jaxcql(work: SimpleNamespace, data: Data) -> tuple[str, Train]:
    """It draws each batch on the host."""
    sac, model, utils = (
        _import_script(work.checkout, f"JaxCQL.{name}")
        for name in ("conservative_sac", "model", "jax_utils")
    )
    import jax

    utils.init_rng(0)
    sizes, random = (work.inputs, work.actions, "-".join(map(str, work.hidden))), np.random
    learner = sac.ConservativeSAC(
        {"cql_n_actions": work.proposals, "target_entropy": -float(work.actions)},
        model.TanhGaussianPolicy(*sizes),
        model.FullyConnectedQFunction(*sizes),
    )
    shape = (work.batch_size,) if work.seeds == 1 else (work.seeds, work.batch_size)
    if work.seeds > 1:
        each = jax.vmap(learner._train_step)
        learner._train_step = jax.jit(
            lambda states, targets, key, batch, _: each(
                states, targets, jax.random.split(key, work.seeds), batch
            )
        )
        learner._train_states = _for_each_seed(learner._train_states, work.seeds)
        learner._target_qf_params = _for_each_seed(learner._target_qf_params, work.seeds)

    def train(updates: int) -> int:
        for _ in range(updates):
            rows = random.randint(work.transitions, size=shape)
            learner.train(utils.batch_to_jax({name: x[rows] for name, x in data.items()}))
        jax.block_until_ready(learner.train_params)
        return updates

    return f"jax {jax.__version__}", train


def jax_corl(work: SimpleNamespace, data: Data) -> tuple[str, Train]:
    """It keeps the data on the device, and unrolls several updates into one program."""
    script, name = _import_script(work.checkout, f"algos.{work.learner}"), work.learner.upper()
    import jax

    settings = {"batch_size": work.batch_size, "hidden_dims": tuple(work.hidden)}
    if work.learner == "cql":
        settings |= {"action_dim": work.actions, "target_entropy": -float(work.actions)}
        settings |= {"cql_n_actions": work.proposals}
    else:
        settings |= {"layer_norm": False}
        data = data | {"dones_float": data["dones"]}
    config = script.config = script.config.model_copy(update=settings)  # Networks read the global.
    dataset, key = jax.device_put(script.Transition(**data)), jax.random.PRNGKey(0)
    create = getattr(script, f"create_{work.learner}_train_state")
    state = create(key, dataset.observations[0], dataset.actions[0], config)
    state = jax.device_put(jax.tree.map(np.asarray, state))  # Weak types would compile twice.
    one = functools.partial(getattr(script, name).update_n_times, config=config)

    def many(states: Any, dataset: Any, key: Any) -> Any:
        return jax.vmap(one, (0, None, 0))(states, dataset, jax.random.split(key, work.seeds))

    step = jax.jit(one if work.seeds == 1 else many)
    state = state if work.seeds == 1 else _for_each_seed(state, work.seeds)

    def train(updates: int) -> int:
        nonlocal state, key
        calls = -(-updates // config.n_jitted_updates)
        for _ in range(calls):
            key, subkey = jax.random.split(key)
            state, _ = step(state, dataset, subkey)
        jax.block_until_ready(state)
        return calls * config.n_jitted_updates

    return f"jax {jax.__version__}", train


def d3rlpy(work: SimpleNamespace, data: Data) -> tuple[str, Train]:
    import d3rlpy
    import torch

    torch.set_num_threads(work.threads)
    dataset = d3rlpy.dataset.MDPDataset(
        data["observations"], data["actions"], data["rewards"][:, None], terminals=data["dones"]
    )
    layers = d3rlpy.models.VectorEncoderFactory(work.hidden)
    common = {"batch_size": work.batch_size, "n_critics": 2}
    common |= {"actor_encoder_factory": layers, "critic_encoder_factory": layers}
    if work.learner == "cql":
        # A rate of 0 turns off the Lagrange step, which would score every proposal a second time.
        config = d3rlpy.algos.CQLConfig(
            **common, n_action_samples=work.proposals, alpha_learning_rate=0
        )
    else:
        config = d3rlpy.algos.IQLConfig(**common, value_encoder_factory=layers)
    learner = config.create("cuda:0" if torch.cuda.is_available() else "cpu:0")
    learner.build_with_dataset(dataset)

    def train(updates: int) -> int:
        for _ in range(updates):
            learner.update(dataset.sample_transition_batch(work.batch_size))
        return updates

    return d3rlpy.__version__, train


def main() -> None:
    answers, sys.stdout = sys.stdout, sys.stderr  # The libraries log to stdout.
    work, random = SimpleNamespace(**json.loads(sys.argv[1])), np.random.default_rng(0)
    rows = work.transitions
    data = {
        "observations": random.standard_normal((rows, work.inputs), np.float32),
        "actions": random.uniform(-1, 1, (rows, work.actions)).astype(np.float32),
        "rewards": random.standard_normal(rows, np.float32),
        "next_observations": random.standard_normal((rows, work.inputs), np.float32),
        "dones": (np.arange(rows) % 100 == 99).astype(np.float32),
    }
    libraries = {"JaxCQL": jaxcql, "JAX-CORL": jax_corl, "d3rlpy": d3rlpy}
    version, train = libraries[work.library](work, data)
    for _ in range(4):  # The first calls change weak types, so the next may compile again.
        train(1)
    print(version, file=answers, flush=True)
    for line in sys.stdin:
        print(train(int(line)), file=answers, flush=True)


if __name__ == "__main__":
    main()
