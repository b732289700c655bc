"""The first two stages of a pretrained ResNet-18 (He et al. 2016), from timm's weights."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax import Array

from cds_jax.errors import CdsError, import_extra
from cds_jax.learners.layers import FULL_PRECISION
from cds_jax.storage.paths import local_cache_folder

URL = (
    "https://huggingface.co/timm/resnet18.a1_in1k/resolve/"
    "491b427b45c94c7fb0e78b5474cc919aff584bbf/model.safetensors"
)
SHA256 = "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612"
MEAN, STD = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], "f4") * 255  # ImageNet's.
BLOCKS = [f"layer{stage}.{block}" for stage in (1, 2) for block in (0, 1)]
BATCH_NORM_EPSILON = 1e-5

Weights = Mapping[str, Any]


def download() -> Path:
    import pooch

    try:
        folder = local_cache_folder() / "models"
        return Path(pooch.retrieve(URL, f"sha256:{SHA256}", "resnet18.safetensors", folder))
    except (OSError, ValueError) as error:
        raise CdsError(
            f"Could not download the pretrained encoder from {URL}: {error}\nSet encoder.path to "
            "a copy of that file, or choose encoder.kind=small, which needs none."
        ) from error


def read_weights(path: Path) -> Weights:
    """Each convolution's kernel and bias, with its batch norm folded in."""
    safetensors = import_extra("safetensors", "cameras", "The pretrained encoder")
    norms = {"conv1": "bn1"} | {f"{x}.conv{i}": f"{x}.bn{i}" for x in BLOCKS for i in (1, 2)}
    norms["layer2.0.downsample.0"] = "layer2.0.downsample.1"
    weights = {}
    try:
        with safetensors.safe_open(path, "numpy") as file:
            for name, norm in norms.items():
                scale, shift, mean, variance = (
                    file.get_tensor(f"{norm}.{part}").astype(np.float32)
                    for part in ("weight", "bias", "running_mean", "running_var")
                )
                gain = scale / np.sqrt(variance + BATCH_NORM_EPSILON)
                kernel = file.get_tensor(f"{name}.weight").transpose(2, 3, 1, 0) * gain
                weights[f"{name}.kernel"] = np.ascontiguousarray(kernel)
                weights[f"{name}.bias"] = shift - mean * gain
    except (OSError, ValueError, safetensors.SafetensorError) as error:
        raise CdsError(
            f"{path} does not hold a ResNet-18 as safetensors ({error}). Give encoder.path a file "
            f"like {URL}."
        ) from error
    return weights


def feature_maps(weights: Weights, images: Array) -> list[Array]:
    """From RGB [rows, height, width, 3], 0 to 255, to the map after each stage."""

    def convolve(name: str, x: Array, stride: int = 1) -> Array:
        kernel = weights[f"{name}.kernel"]
        padding, layout = [(len(kernel) // 2,) * 2] * 2, ("NHWC", "HWIO", "NHWC")
        x = jax.lax.conv_general_dilated(
            x, kernel, (stride, stride), padding, dimension_numbers=layout, precision=FULL_PRECISION
        )
        return x + weights[f"{name}.bias"]

    x = nn.relu(convolve("conv1", (images - MEAN) / STD, 2))
    x, maps = nn.max_pool(x, (3, 3), (2, 2), ((1, 1), (1, 1))), []
    for block in BLOCKS:
        stride = 2 if f"{block}.downsample.0.kernel" in weights else 1
        shortcut = convolve(f"{block}.downsample.0", x, stride) if stride > 1 else x
        x = nn.relu(convolve(f"{block}.conv1", x, stride))
        x = nn.relu(convolve(f"{block}.conv2", x) + shortcut)
        maps.append(x)
    return maps[1::2]
