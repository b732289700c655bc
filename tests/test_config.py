import pytest

import cds_jax as cds
from cds_jax.config import flatten, validate
from cds_jax.config.schema import left_open
from cds_jax.installation import shipped

CONFIGS = sorted(path.stem for path in shipped("configs").glob("[!_]*.py"))
STATE_CONFIGS = [name for name in CONFIGS if cds.load_config(name).learner != "qtopt"]


@pytest.mark.parametrize("name", CONFIGS)
def test_every_field_can_be_set_by_flag(name):
    """The flags that spell out `:paper` turn the default into it."""
    paper = flatten(cds.load_config(f"{name}:paper"))
    flags = [f"--config.{field}={value}" for field, value in paper.items()]
    assert flatten(cds.load_config(name, flags)) == paper != flatten(cds.load_config(name))


def test_the_pixel_paper_preset_has_the_papers_settings():
    config = cds.load_config("pickplace:paper")
    validate(config)
    data, qtopt = config.pickplace, config.qtopt
    assert (data.image_size, 10 * data.episodes, data.collector) == (472, 100_000, "qtopt")
    assert (qtopt.network, qtopt.channels, config.discount) == ("mt-opt", 64, 0.9)
    assert (qtopt.samples, qtopt.elites, qtopt.rounds, config.backup_steps) == (64, 6, 2, 1)
    assert (config.sharing.temperature_min, config.sharing.temperature_max) == (0, None)


@pytest.mark.parametrize("name", STATE_CONFIGS)
def test_the_paper_preset_has_the_papers_settings(name):
    config = cds.load_config(f"{name}:paper")
    validate(config)
    cql = config.cql
    assert (config.learner, config.network.hidden, config.backup_steps) == ("cql", (256,) * 3, 1)
    assert (cql.actor_rate, cql.critic_rate, cql.gradient_samples) == (1e-4, 3e-4, 0)
    assert cql.penalty_weight == (5 if name == "ant" else 1)
    assert cql.lagrange_target == (5 if name == "antmaze" else None)
    clips = {"walker2d": (5, None), "ant": (10, 25), "metaworld": (1, 50)}.get(name, (10, None))
    assert (config.sharing.temperature_min, config.sharing.temperature_max) == clips
    assert config.sharing.own_weight_chance == (0 if name == "metaworld" else 0.5)


def test_flags_take_optional_values_lists_and_bare_booleans():
    flags = "steps=2e4 cql.min_gap=-200 cql.lagrange_target=None network.hidden=64,64 sharing.hard"
    flags = [f"--config.{flag}" for flag in [*flags.split(), "sharing.rule=none"]]
    config = cds.load_config("antmaze:smoke,large", flags)
    assert (config.steps, config.cql.min_gap, config.cql.lagrange_target) == (20_000, -200, None)
    assert (config.network.hidden, config.sharing.hard, config.sharing.rule) == (
        (64, 64),
        True,
        "none",
    )
    assert (config.antmaze.maze, config.antmaze.transitions) == ("large", 4_000)


@pytest.mark.parametrize(
    "name, flag, message",
    [
        ("antmaz", "seed=0", "Did you mean 'antmaze'"),
        ("absent.py", "seed=0", "no Python file at .*absent.py"),
        ("antmaze:smok", "seed=0", "Choose from: untuned, short, paper"),
        ("antmaze", "sharing.rul=all", "Did you mean 'sharing.rule'"),
        ("antmaze", "sharing.rule=cdss", "Choose from: cds, cds_basic, hipi, skill, all, none"),
        ("antmaze", "steps=many", "steps takes a whole number"),
        ("antmaze", "steps=inf", "steps takes a whole number"),
        ("antmaze", "steps=0", "steps must be above 0"),
        ("antmaze", "steps=None", "steps needs a value"),
        ("antmaze", "discount=nan", "discount must be finite"),
        ("antmaze", "sharing.percentile=101", "from 0 to 100"),
        ("antmaze", "sharing.temperature_max=0.5", "temperature_min is above"),
        ("antmaze", "batch_size=7", "must be even"),
        ("antmaze", "network.hidden=", "at least one layer"),
        ("antmaze", "data.path=file.hdf5", "only with data.source=d4rl"),
    ],
)
def test_mistakes_are_named(name, flag, message):
    with pytest.raises(cds.CdsError, match=message):
        validate(cds.load_config(name, [f"--config.{flag}"]))


def test_a_misspelt_field_fails_in_python_too():
    with pytest.raises(AttributeError, match="percentile"):
        cds.default_config().sharing.percentil = 90


@pytest.mark.parametrize("presets", ["paper,brac", "brac,paper"])
def test_a_preset_that_names_a_learner_overrules_the_papers_and_says_so(presets):
    with pytest.warns(cds.CdsWarning, match="learner='brac' in place of 'cql' from 'paper'"):
        config = cds.load_config(f"metaworld:{presets}")
    assert (config.learner, config.network.hidden) == ("brac", (256,) * 3)


@pytest.mark.filterwarnings("error")
def test_presets_that_agree_raise_no_alarm():
    assert cds.load_config("antmaze:paper,large,directed,cql,smoke").steps == 200


@pytest.mark.parametrize("name", ["antmaze", "metaworld", "walker2d", "halfcheetah", "ant"])
def test_the_untuned_preset_is_the_default_config_on_the_domains_data(name):
    config, default = cds.load_config(f"{name}:untuned"), cds.default_config()
    ours, tuned = flatten(config), flatten(cds.load_config(name))
    changed = {field for field, value in flatten(default).items() if ours[field] != value}
    hidden_reward_columns = {"observation.ignore"} if config.domain == "locomotion" else set()
    assert changed - {"eval.every", "eval.episodes"} == {"domain", *hidden_reward_columns}
    assert {*left_open(config)} == {*left_open(default)} - hidden_reward_columns
    assert all(ours[field] == tuned[field] for field in ours.keys() - flatten(default).keys())
