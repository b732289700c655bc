"""D4RL's three qualities of data, from one run of online SAC that is cached stage by stage."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import gymnasium
import jax
import numpy as np
from ml_collections import ConfigDict

from cds_jax.config import require
from cds_jax.config.settings import POSITIVE
from cds_jax.data.cache import cached, read_arrays, recipe_folder, write_arrays
from cds_jax.data.dataset import Dataset, concatenate
from cds_jax.domains.collection.explorers import child_seed, record_episodes
from cds_jax.domains.collection.online import OnlineSac
from cds_jax.domains.collection.sac import Sac, SacSettings, SacState
from cds_jax.errors import CdsError, unknown
from cds_jax.storage.paths import AnyPath
from cds_jax.storage.trees import fill, named_arrays
from cds_jax.terminal import progress_bar

QUALITIES = ("medium-replay", "medium", "expert")

# The config section of a domain that collects with SAC.
SAC_FIELDS = {
    "sac.stage_steps": 25_000,  # Collection saves, and can resume, after each stage.
    "sac.medium_stages": 4,
    "sac.expert_stages": 12,
    "sac.trial_steps": 4_000,  # For judging which stage's policy is the expert.
    **{f"sac.{name}": value for name, value in dataclasses.asdict(SacSettings()).items()},
}


def check_request(config: ConfigDict, domain: str, task: str) -> None:
    """Refuses a `quality` or a size of a task's data that cannot be collected."""
    require(config, POSITIVE, f"{domain}.{task}.rows", f"{domain}.episode_steps")
    if (quality := config[domain][task].quality) not in QUALITIES:
        raise unknown(f"{domain}.{task}.quality", quality, QUALITIES)


def sac_rows(task: ConfigDict, config: ConfigDict) -> int:
    """About how many transitions `SacRun.dataset` gives for a task's `quality` and `rows`."""
    replay = config.sac.medium_stages * config.sac.stage_steps
    return replay if task.quality == "medium-replay" else task.rows


@dataclasses.dataclass(frozen=True)
class SacRun:
    """One task's SAC run. It trains only as far as the data that is asked for needs."""

    name: str
    make_env: Callable[[], gymnasium.Env]
    folder: AnyPath
    settings: SacSettings
    stage_steps: int
    medium_stages: int
    expert_stages: int
    trial_steps: int
    seed: int

    @classmethod
    def create(
        cls, name: str, make_env: Callable[[], gymnasium.Env], recipe: dict, config: ConfigDict
    ) -> "SacRun":
        """`recipe` holds whatever, beside `name`, determines the environment."""
        require(config, POSITIVE, *SAC_FIELDS)
        fields = config.sac.to_dict()
        plan = {key: fields.pop(key) for key in ("medium_stages", "expert_stages", "trial_steps")}
        if plan["expert_stages"] <= plan["medium_stages"]:
            raise CdsError("sac.expert_stages must be above sac.medium_stages.")
        folder = recipe_folder(name, {**recipe, **fields, "seed": config.data.seed})
        steps = fields.pop("stage_steps")
        return cls(
            name, make_env, folder, SacSettings(**fields), steps, **plan, seed=config.data.seed
        )

    @functools.cached_property
    def _sac(self) -> Sac:
        with contextlib.closing(self.make_env()) as env:
            return Sac.for_env(env, self.settings)

    def _state(self, stage: int) -> SacState:
        path = self.folder / f"sac-{stage}.npz"
        if not path.exists():
            (self.folder / f"replay-{stage}.npz").unlink(missing_ok=True)
            self._replay(stage)
        return fill(jax.eval_shape(self._sac.init, jax.random.key(0)), read_arrays(path))

    def _train(self, stage: int) -> Dataset:
        """A stage starts from files and fresh environments, so a break before it does no harm."""
        earlier = None
        if stage > 1:
            replay = self._replay(stage - 1)
            earlier = self._state(stage - 1), replay
        seed = child_seed(self.seed, stage)
        online = OnlineSac(self.make_env, self.settings, self.stage_steps, seed, earlier)
        title, stride = f"SAC on {self.name}, stage {stage}", 1_000
        with progress_bar(title, self.stage_steps, "step", delay=2) as bar:
            for start in range(0, self.stage_steps, stride):
                online.run(stride)
                bar.set_postfix(reward=online.recent_reward(5 * stride), refresh=False)
                bar.update(min(stride, self.stage_steps - start))
        online.explorers.close()
        write_arrays(self.folder / f"sac-{stage}.npz", named_arrays(online.state))
        return online.new_transitions()

    def _replay(self, stages: int) -> Dataset:
        return concatenate(
            [
                cached(self.folder / f"replay-{stage}.npz", functools.partial(self._train, stage))
                for stage in range(1, stages + 1)
            ]
        )

    def _episodes(self, stage: int, rows: int, trial: bool = False) -> Dataset:
        def make() -> Dataset:
            seed = child_seed(self.seed, stage, 1 + trial)
            actor, random = (
                jax.device_put(self._state(stage).actor.params),
                np.random.default_rng(seed),
            )

            def policy(observations: np.ndarray) -> np.ndarray:
                return np.asarray(self._sac.act(actor, observations, int(random.integers(2**31))))

            return record_episodes(self.make_env(), policy, rows, seed)

        return cached(self.folder / f"{'trial' if trial else 'policy'}-{stage}-{rows}.npz", make)

    def _expert_stage(self) -> int:
        """The best of the last three stages: SAC's last policy can be in a slump."""

        def mean_return(stage: int) -> float:
            trial = self._episodes(stage, self.trial_steps, trial=True)
            return float(np.sum(np.asarray(trial.rewards))) / trial.num_episodes

        return max(range(self.medium_stages + 1, self.expert_stages + 1)[-3:], key=mean_return)

    def dataset(self, quality: str, rows: int) -> Dataset:
        """The whole replay up to the medium policy, or episodes of `rows` transitions or more."""
        if quality == "medium-replay":
            data = self._replay(self.medium_stages)
        else:
            stage = self.medium_stages if quality == "medium" else self._expert_stage()
            data = self._episodes(stage, rows)
        return dataclasses.replace(data, source=f"{quality} data generated by SAC in {self.folder}")
