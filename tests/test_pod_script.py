"""scripts/pod.sh, against a `gcloud` whose two hosts are folders with clean environments."""

import os
import shutil
import subprocess
import time
import tomllib

import pytest

from tests.processes import ROOT
from tests.programs import write_programs

pytestmark = pytest.mark.skipif(not shutil.which("flock"), reason="the hosts' tools are Linux's")

# Only these are on any PATH, so neither a real gcloud nor a real cds can be found.
TOOLS = "bash cat chmod cp dirname env flock mkdir mktemp rm sleep tail tar tr true"

GCLOUD = """
    [[ "$1 $2 $3" == "compute tpus tpu-vm" && " $* " == *" --zone=a-zone --worker=all "* ]]
    failed=0
    for home in "$POD"/host*; do
      case $4 in
        scp) cp "$5" "$home/${6#my-tpu:}" ;;
        ssh) (cd "$home" && env -i HOME="$home" PATH="$POD/image" bash -c "${8#--command=}") ||
          failed=1 ;;
      esac
    done
    exit $failed
"""
# The image's Python is too old for the package, and can install only uv.
PYTHON = """
    [[ "$*" == "-m pip install --quiet --target tools uv" ]]
    mkdir -p tools/bin && cp "$HOME/../registry/uv" tools/bin
"""
UV = """
    case "$*" in
      "venv --quiet --python 3.11 venv") mkdir -p venv/bin && cp "$0" venv/bin/python ;;
      "pip install --quiet --python venv/bin/python "*)
        [[ ! -e ~/full-disk ]]
        requirement=${!#}
        cd "${requirement%[*}" && mkdir build && echo "$requirement" >build/requirement
        cp "$HOME/../registry/cds" ~/cds-jax/venv/bin ;;
      *) exit 2 ;;
    esac
"""
CDS = """
    trap 'echo saved; exit 143' TERM
    printf '%s\\0' "${CDS_JAX_CACHE:-}" "$@" >~/arguments.partial && cp ~/arguments{.partial,}
    for _ in {1..1200}; do sleep 0.05; done
"""


@pytest.fixture
def pod(tmp_path):
    """Runs the script. The hosts' homes are `host0` and `host1` in `tmp_path`."""
    for name in ("image", "laptop", "host0", "host1"):
        (tmp_path / name).mkdir()
    for tool in TOOLS.split():
        (tmp_path / "image" / tool).symlink_to(shutil.which(tool))
    write_programs(tmp_path / "image", python3=PYTHON, dpkg="exit 1", sudo='echo "$*" >>~/sudo')
    write_programs(tmp_path / "laptop", gcloud=GCLOUD)
    write_programs(tmp_path / "registry", uv=UV, cds=CDS)

    def run(*arguments, status=0, **variables):
        path = os.pathsep.join(str(tmp_path / name) for name in ("laptop", "image"))
        done = subprocess.run(
            [ROOT / "scripts/pod.sh", "my-tpu", "a-zone", *arguments],
            env={"PATH": path, "POD": str(tmp_path), **variables},
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    yield run
    run("stop")


def arguments_on(home):
    deadline, path = time.monotonic() + 60, home / "arguments"
    while not (path.exists() and path.read_text().endswith("detect_pod\0")):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    arguments = path.read_text().split("\0")[:-1]
    path.unlink()
    return arguments


def test_each_host_builds_its_own_copy_and_trains_until_it_is_stopped(pod, tmp_path):
    homes = [tmp_path / "host0", tmp_path / "host1"]
    (tmp_path / "my tasks.py").write_text("# mine")
    workdir = '--workdir=gs://bucket/it\'s a $HOME; `run` "1"'
    pod("train", f"--config={tmp_path}/my tasks.py:big", workdir, CDS_JAX_CACHE="gs://bucket/a b")
    flags = ["--config=config/my tasks.py:big", workdir, "--config.devices.detect_pod"]
    for home in homes:
        assert arguments_on(home) == ["gs://bucket/a b", "train", *flags]
        assert (home / "cds-jax/config/my tasks.py").read_text() == "# mine"
        assert "libegl1" in (home / "sudo").read_text()

        checkout = home / "cds-jax/checkout"
        project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
        extras = (checkout / "build/requirement").read_text().strip("]\n").partition("[")[2]
        assert {"tpu"} <= set(extras.split(",")) <= set(project["optional-dependencies"])
        assert (checkout / "experiments/train.py").exists()

    assert pod("status").count("is training") == 2
    again = "train", "--config=antmaze:paper", "--workdir=/mnt/run"
    assert "training already" in pod(*again, status=1)
    assert pod("stop").count("ended with status 143\nsaved") == 2
    pod(*again)
    assert [arguments_on(home)[:4] for home in homes] == [["", *again]] * 2


def test_no_host_starts_if_one_cannot_install(pod, tmp_path):
    (tmp_path / "host1/full-disk").touch()
    pod("train", "--config=antmaze", "--workdir=gs://bucket/run", status=1)
    assert pod("status").count("has no run") == 2


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["train", "--config=antmaze", "--workdir=runs/a"], "All hosts need one workdir"),
        (["train", "--config=absent.py", "--workdir=/a"], "no Python file at absent.py"),
        (["train", "--workdir=/a"], "Give the config"),
        (["trian"], "Unknown action 'trian'"),
    ],
)
def test_mistakes_are_caught_before_any_host_is_reached(pod, tmp_path, arguments, message):
    assert message in pod(*arguments, status=1)
    assert not list((tmp_path / "host0").iterdir())
