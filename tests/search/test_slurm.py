import concurrent.futures
import os
import signal
import time

import psutil
import pytest
import submitit

import cds_jax as cds
from cds_jax.search import slurm
from cds_jax.search.executors import choose_executor
from cds_jax.search.launches import Launch
from tests.processes import ROOT
from tests.programs import write_programs

# Stands in for training, which saves on SIGTERM and resumes by itself.
WAITING_CONFIG = """
import os, pathlib, signal, sys, time

def save(*_):
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    time.sleep(0.2)
    sys.exit("saved")

marker = pathlib.Path(__file__).with_name("waiting")
if marker.exists():
    print("resumed")
    sys.exit()
signal.signal(signal.SIGTERM, save)
marker.write_text(f"{os.getppid()} {os.getpid()}\\n")
time.sleep(240)
"""

SBATCH = """
    if grep -q partition=absent "$1"; then echo "invalid partition" >&2; exit 1; fi
    if grep -q time=1$ "$1"; then
        printf '%s\\n' CONFIGURING SUSPENDED OUT_OF_MEMORY >"${0%/*}/sacct.killed"
        echo "job $$"; exit
    fi
    SLURM_JOB_ID=$$ bash -c "$(<"$1")" >/dev/null 2>&1 &
    echo "Submitted batch job $$"
"""
SRUN = """
    shift 5 && exec "$@"
"""
SACCT = """
    echo "JobID|State|NodeList"
    if [[ -e $0.killed ]]; then echo "${!#}|$(head -1 "$0.killed")|node"; fi
    if [[ -e $0.killed && $(wc -l <"$0.killed") -gt 1 ]]; then sed -i 1d "$0.killed"; fi
"""


def signal_job(marker, preempted):
    """Slurm's warning reaches the child too. Only a pre-emption has a SIGTERM before it."""
    deadline = time.monotonic() + 240
    while not (marker.exists() and marker.read_text().endswith("\n")):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    job, child = map(int, marker.read_text().split())
    os.kill(child, signal.SIGUSR2)
    if preempted:
        os.kill(job, signal.SIGTERM)
        while psutil.pid_exists(child):
            assert time.monotonic() < deadline
            time.sleep(0.02)
    os.kill(job, signal.SIGUSR2)


@pytest.mark.parametrize("preempted", [True, False], ids=["pre-empted", "out of time"])
def test_an_interrupted_job_saves_is_requeued_and_finishes(tmp_path, monkeypatch, preempted):
    monkeypatch.chdir(ROOT)
    (tmp_path / "waits.py").write_text(WAITING_CONFIG)
    launch = Launch(("train", f"--config={tmp_path}/waits.py"), tmp_path / "log")
    local = submitit.LocalExecutor(tmp_path / "slurm")
    local.update_parameters(timeout_min=60)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        signalled = threads.submit(signal_job, tmp_path / "waiting", preempted)
        assert list(slurm.run_jobs(local, [launch])) == [(launch, 0)]
        signalled.result()
    assert launch.log.read_text().split() == ["saved", "resumed"]


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """Sends `cds ARGUMENT` to a stand-in Slurm, which suspends and kills jobs of one minute."""
    write_programs(tmp_path / "bin", sbatch=SBATCH, srun=SRUN, sacct=SACCT, scancel="")
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0)
    monkeypatch.setattr(slurm._watcher(), "_delay_s", 0)
    monkeypatch.chdir(ROOT)

    def run(argument, *options):
        executor = choose_executor("slurm", tmp_path / "it's $here", options)
        ((launch, status),) = executor.run([Launch((argument,), tmp_path / "log")], None)
        return status, launch.last_words()

    return run


def test_options_reach_sbatch_and_the_status_comes_back(submit, tmp_path):
    assert submit("--version", "gpus-per-node=1", "comment=a; b", "exclusive") == (
        0,
        cds.__version__,
    )
    (script,) = (tmp_path / "it's $here").glob("*_submission.sh")
    for option in ("gpus-per-node=1", "comment='a; b'", "exclusive", "requeue", "time=240"):
        assert f"#SBATCH --{option}\n" in script.read_text()
    status, words = submit("trian")
    assert status == 1 and "Did you mean 'train'" in words


def test_what_slurm_kills_or_refuses_is_reported(submit):
    status, words = submit("--version", "time=1")
    assert status == 1 and "ended as OUT_OF_MEMORY" in words
    with pytest.raises(cds.CdsError, match="Slurm refused a job: invalid partition"):
        submit("--version", "partition=absent")


@pytest.mark.parametrize(
    "name, folder, option, message",
    [
        ("slurm", "a", "time=2:00:00", "in minutes"),
        ("slurm", "a", "comment=a\nb", "Write NAME=VALUE"),
        ("slurm", "a", "ntasks-per-node=2", "one process"),
        ("slurm", "100%j", "time=5", "as patterns"),
        ("local", "a", "time=5", "Add --executor=slurm"),
        ("slrum", "a", "time=5", "Did you mean 'slurm'"),
    ],
)
def test_mistakes_are_refused(submit, tmp_path, name, folder, option, message):
    with pytest.raises(cds.CdsError, match=message):
        choose_executor(name, tmp_path / folder, [option])


def test_a_machine_without_slurm_is_told_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(cds.CdsError, match="login node"):
        choose_executor("slurm", tmp_path)


def test_jobs_that_ask_for_a_gpu_count_as_accelerated():
    asked = ["gres=gpu:a100:1", "gpus=1", "gpus-per-node=0", "partition=cpu"]
    assert [slurm.asks_for_gpus(slurm.parse_options([x])) for x in asked] == [1, 1, 0, 0]
