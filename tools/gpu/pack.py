"""Packs what `make gpu` needs on a machine without a network.

python -m tools.gpu.pack [--python=3.12] [PATH ...]

That machine is taken to have JAX with its plugin, Flax, Optax, Orbax, Chex and the usual scientific
packages, OpenCV and scikit-image among them. The pack has wheels of the rest, and a copy of each
PATH: the logs, and the checkouts of JaxCQL and JAX-CORL.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from cds_jax import cli
from cds_jax.errors import CdsError
from tools.gpu.real_logs import PROBLEMS, ROOT
from tools.peers import LIBRARIES

MOST_BYTES = 59 * 2**20  # With the checkout, that is under 64 MiB.
WHEELS = """
    farama-notifications glfw gymnasium ml-collections mujoco platformdirs pooch tensorboardx
    array-record grain portpicker safetensors
    donfig google-crc32c numcodecs zarr
    cffi gym-pusht pycparser pygame pymunk shapely
    annotated-types decorator distrax dm-tree gast pydantic pydantic-core tfp-nightly
    typing-inspection
""".split()  # noqa: SIM905
WITHOUT_WHEELS = ["mlxu"]  # It is pure Python, so a wheel made here serves there.
PLATFORMS = ["manylinux1", "manylinux2014", *(f"manylinux_2_{n}" for n in range(17, 36))]

PYTHON = flags.DEFINE_string("python", "3.12", "The version of Python on that machine.")
MACHINE = flags.DEFINE_string("machine", "x86_64", "Its processor, as `uname -m` prints it.")
OUTPUT = flags.DEFINE_string("output", str(ROOT / ".gpu"), "The folder to make.")


def _name_in_pack(path: Path) -> str:
    for name, library in LIBRARIES.items():
        if library.source_file and (path / library.source_file).is_file():
            return name
    logs = [problem.log for problem in PROBLEMS.values()]
    if path.name in logs and path.exists():
        return path.name
    raise CdsError(f"{path} is neither a peer's checkout nor one of {' and '.join(logs)}.")


def _pip(*arguments: str) -> None:
    if subprocess.run([sys.executable, "-m", "pip", *arguments, "--quiet", "--no-deps"]).returncode:
        raise CdsError("pip could not get the wheels. Its own message is above.")


def _download_wheels(folder: Path) -> None:
    pins = dict(re.findall(r"^([\w-]+)(==[\w.]+)", (ROOT / "requirements.txt").read_text(), re.M))
    target = [f"--platform={platform}_{MACHINE.value}" for platform in PLATFORMS]
    target += [f"--python-version={PYTHON.value}", "--only-binary=:all:"]
    _pip("download", f"--dest={folder}", *target, *(name + pins.get(name, "") for name in WHEELS))
    _pip("wheel", f"--wheel-dir={folder}", *WITHOUT_WHEELS)


def main(argv: Sequence[str]) -> None:
    output, paths = Path(OUTPUT.value), {_name_in_pack(Path(x)): Path(x) for x in argv[1:]}
    if output.exists():
        raise CdsError(f"{output} exists already. Delete it, or choose another --output.")
    with tempfile.TemporaryDirectory() as scratch:
        pack = Path(scratch, "pack")
        _download_wheels(pack / "wheels")
        for name, path in paths.items():
            files = path.rglob("*.py" if name in LIBRARIES else "*") if path.is_dir() else [path]
            for file in filter(Path.is_file, files):
                copy = pack / name / file.relative_to(path)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
        size = sum(file.stat().st_size for file in pack.rglob("*") if file.is_file())
        if size > MOST_BYTES:
            raise CdsError(f"The pack has {size / 2**20:.1f} MiB, over {MOST_BYTES // 2**20} MiB.")
        shutil.copytree(pack, output)
    print(f"{output} has {size / 2**20:.1f} MiB: {', '.join(['wheels', *paths])}.")


if __name__ == "__main__":
    cli.run(main)
