"""Which of JAX's CUDA plugins suits this machine. `python -m cds_jax.cuda` prints its name."""

import re
import shutil
import subprocess

# The oldest driver and the oldest compute capability of each plugin, the preferred one first.
PLUGINS = {"cuda13": (580, 7.5), "cuda12": (525, 5.2)}
EXTRAS = {"cuda13": "cuda", "cuda12": "cuda12"}


def nvidia_gpus() -> list[tuple[int, float]]:
    """The driver's major version and the compute capability of each GPU that the driver lists."""
    if not shutil.which("nvidia-smi"):
        return []
    query = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    answer = subprocess.run(query, capture_output=True, text=True).stdout
    rows = re.findall(r"^(\d+)\.[\d.]+, (\d+\.\d+)$", answer, re.MULTILINE)
    return [(int(driver), float(capability)) for driver, capability in rows]


def plugin_for(gpus: list[tuple[int, float]]) -> str | None:
    for plugin, (driver, capability) in PLUGINS.items():
        if gpus and all(gpu[0] >= driver and gpu[1] >= capability for gpu in gpus):
            return plugin
    return None


def unused_gpu_advice() -> str | None:
    """For a JAX that has fallen back to the CPU. None on a machine without an NVIDIA GPU."""
    if not (gpus := nvidia_gpus()):
        return None
    if plugin := plugin_for(gpus):
        return (
            f"This machine has an NVIDIA GPU with driver {gpus[0][0]}, but JAX has no working CUDA "
            f'plugin. In a checkout of cds-jax, run: pip install ".[{EXTRAS[plugin]}]"'
        )
    driver, capability = PLUGINS["cuda12"]
    return (
        f"This machine's NVIDIA GPU has driver {min(gpus)[0]} and compute capability "
        f"{min(gpus)[1]}, but JAX needs at least {driver} and {capability}."
    )


if __name__ == "__main__":
    print(plugin_for(nvidia_gpus()) or "")
