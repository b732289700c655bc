import os
import subprocess
import sys

from tests.processes import ROOT

# Each worker notes the platforms that JAX may start there, and has then done its part.
CONFIG = """
import os, pathlib, sys

if "--workers=2" not in sys.argv:
    pathlib.Path(__file__).with_name(f"{os.getpid()}.txt").write_text(os.environ["JAX_PLATFORMS"])
    sys.exit()

from cds_jax import default_config as get_config

def get_tasks(config):
    return []
"""


def test_several_workers_keep_off_the_accelerator(tmp_path):
    (tmp_path / "notes.py").write_text(CONFIG)
    command = [sys.executable, "-m", "cds_jax", "collect", f"--config={tmp_path}/notes.py"]
    env = {**os.environ, "JAX_PLATFORMS": "cuda"}
    subprocess.run([*command, "--workers=2"], cwd=ROOT, env=env, check=True, capture_output=True)
    assert [note.read_text() for note in tmp_path.glob("*.txt")] == ["cpu", "cpu"]
