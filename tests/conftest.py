import contextlib
import gc
import importlib.metadata
import os
import pathlib

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# Tests spend most of their time compiling, and these options shorten that.
QUICK_COMPILING = [
    "--xla_backend_optimization_level=1",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_extra_options=xla_cpu_optimize_for_size,xla_cpu_disable_slp_vectorizer,"
    "xla_cpu_disable_loop_unrolling",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    QUICK_COMPILING.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *QUICK_COMPILING])
os.environ["JAX_PLATFORMS"] = "cpu"  # Tests compare bit for bit. `make gpu` checks an accelerator.
# Many tests compile the same small programs, which the cache would otherwise pass over.
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # Lowering then records no Python frames.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # The launchers start dozens of times.
gc.set_threshold(20_000)  # Importing and tracing make millions of objects that stay.

ROOT = pathlib.Path(__file__).parent.parent

# Files whose runs make at most a few hundred updates. Without optimisation, their programs compile
# in half the time and run four times slower.
SHORT_RUNS = """
    analysis/test_report benchmark/* data/test_joint data/images/* domains/test_contract
    evaluation/test_movement evaluation/test_policy_and_export evaluation/test_server
    learners/test_cql learners/test_losses learners/test_networks learners/test_standardised
    learners/test_vision search/test_grid search/test_slurm sharing/* storage/*
    test_extending test_launchers test_loading_docs test_stored_formats
    training/test_gpu_schedule training/test_images training/test_many_tasks
    training/test_precision training/test_processes training/test_reruns training/test_start_from
    training/test_step training/test_train
"""


def pytest_collection_modifyitems(items):
    """The longest files go first, so that parallel workers end together."""
    long = "tests", "tools", "training", "search", "learners", "evaluation", "analysis"
    items.sort(key=lambda item: item.path.parent.name not in long)


@pytest.fixture(scope="module", autouse=True)
def _optimise_only_long_runs(request):
    """The variable reaches the processes that a test starts."""
    import jax

    short = any(request.path.match(f"tests/{name}.py") for name in SHORT_RUNS.split())
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(short)
    jax.config.update("jax_disable_most_optimizations", short)


@pytest.fixture(autouse=True)
def _small_heap():
    """JAX's caches only grow, and every garbage collection would walk through them."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def small_estimator(monkeypatch):
    """Enough for a point on a line."""
    from cds_jax.evaluation.memo import forget

    sizes = {"regression.WIDTH": 32, "dynamics.FEWEST_STEPS": 1_500, "behaviour.STEPS": 500}
    for name, size in (sizes | {"fqe.HIDDEN": (32, 32), "fqe.STEPS": 1_000}).items():
        monkeypatch.setattr(f"cds_jax.evaluation.{name}", size)
    yield
    forget()


@pytest.fixture(scope="session")
def real_data():
    """A folder of files written by other people's tools. CI insists on it."""
    folder = pathlib.Path(os.environ.get("CDS_JAX_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        if os.environ.get("CDS_JAX_SKIP_NOTHING"):
            pytest.fail(f"The real dataset files are not in {folder}.")
        pytest.skip("no real dataset files; point CDS_JAX_TEST_DATA at them")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _private_caches(tmp_path_factory):
    """Parallel workers have the same one, so that each program is compiled once."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["CDS_JAX_CACHE"] = str(folder / "cache")
    os.environ.pop("CDS_JAX_LOCAL_CACHE", None)
    os.environ["D4RL_DATASET_DIR"] = str(tmp_path_factory.mktemp("d4rl"))


@pytest.fixture(scope="session")
def opengl():
    """Skips a test that renders on a machine that cannot. CI insists that it can."""
    import cds_jax as cds
    from cds_jax.domains.antmaze.env import AntMazeEnv

    try:
        with AntMazeEnv(render_mode="rgb_array") as env:
            env.render()
    except cds.CdsError as error:
        if os.environ.get("CDS_JAX_SKIP_NOTHING"):
            raise
        pytest.skip(str(error))


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    """The server behind gs://bucket, in a network that has only loopback. CI insists on one."""
    from cds_jax.storage import buckets
    from tests.bucket_server import only_loopback, serving

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(only_loopback())
        except OSError as error:
            if os.environ.get("CDS_JAX_SKIP_NOTHING"):
                raise
            pytest.skip(f"no network namespace: {error}")
        server = stack.enter_context(serving())
        address = f"127.0.0.1:{server.server_port}"
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://{address}")
        for name in ("GCE_METADATA_HOST", "GCE_METADATA_IP"):
            monkeypatch.setenv(name, address)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("CDS_JAX_LOCAL_CACHE", str(tmp_path / "local"))
        stack.callback(buckets._client.cache_clear)
        yield server


@pytest.fixture(params=["disk", "bucket"])
def anywhere(request, tmp_path):
    """An empty folder of each kind."""
    from cds_jax.storage.paths import as_path

    if request.param == "disk":
        return tmp_path / "folder"
    request.getfixturevalue("bucket")
    return as_path("gs://bucket/folder")
