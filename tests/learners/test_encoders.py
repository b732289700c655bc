import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cds_jax import CdsError
from cds_jax.data.cameras import Camera, Clip
from cds_jax.data.frame_table import FrameCache
from cds_jax.learners import resnet
from cds_jax.learners.encoders import FEATURE_VARIANCE, Encoder, slow_features
from tools.gpu.logs import write_resnet


def test_the_resnet_gives_what_timm_gives(tmp_path):
    """The file has the first two stages of timm's resnet18, for these weights and this image."""
    weights = resnet.read_weights(write_resnet(tmp_path / "random.safetensors"))
    image = np.random.default_rng(0).integers(256, size=(1, 15, 18, 3)).astype(np.float32)
    expected = np.load(pathlib.Path(__file__).with_name("timm_resnet.npz")).values()
    for ours, theirs in zip(jax.jit(resnet.feature_maps)(weights, image), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_a_file_that_is_no_resnet_is_named(tmp_path):
    (tmp_path / "weights.pt").write_bytes(b"\x80\x04pickle")
    for name in ("weights.pt", "absent"):
        with pytest.raises(CdsError, match=f"{name} does not hold a ResNet-18"):
            resnet.read_weights(tmp_path / name)


@pytest.mark.parametrize("lines", [48, 53])  # Those of 53 cannot be averaged in groups.
def test_shrinking_leaves_a_ramp_in_its_place(lines):
    frames = np.broadcast_to(np.uint8(4 * np.arange(lines))[:, None, None], (1, lines, 10, 3))
    small = Encoder({"top": frames.shape[1:]}, size=8).encode(frames)
    centres = (np.arange(8) + 0.5) * lines / 8 - 0.5
    np.testing.assert_allclose(small[0, 1:-1, 0, 0], 4 * centres[1:-1], atol=0.6)


def test_a_small_slow_column_outweighs_a_large_quick_one_and_a_constant_counts_for_nothing():
    before = np.float32([[3, 1, 7], [3, -1, 7], [-3, 1, 7], [-3, -1, 7]])
    mean, axes = slow_features(np.stack([before, before * [-1, 1, 1]]), 3)
    ratios = np.array([1 / 1.2, 9 / (36 + 1.2), 0])  # The ridge is a tenth of 36 / 3.
    variances = ((before - mean) @ axes).var(axis=0)
    np.testing.assert_allclose(variances, FEATURE_VARIANCE * ratios / ratios.sum(), atol=1e-3)
    assert (np.abs(axes) > 1e-6).tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert not slow_features(np.full((2, 4, 3), 7.1, np.float32), 2)[1].any()


def test_the_cache_resumes_and_reads_only_the_clips_that_are_needed(tmp_path, monkeypatch):
    monkeypatch.setenv("CDS_JAX_LOCAL_CACHE", str(tmp_path))
    reads, broken = [], {1}

    def clip(index):
        def read():
            reads.append(index)
            for number in range(20 * index, 20 * index + 20):
                if index in broken and number == 38:
                    raise KeyboardInterrupt
                yield np.full((2, 2, 3), number, np.uint8)

        return Clip(20, read, lambda: str(index))

    def fill():
        camera = Camera((2, 2, 3), tuple(map(clip, range(3))))
        return FrameCache.fill(camera, numbers, lambda x: 2 * jnp.int32(x[:, 0, 0]), "twice", "")

    numbers = np.array([[39, 0], [19, 21]])
    with pytest.raises(KeyboardInterrupt):
        fill()
    broken.clear()
    assert fill()[numbers][..., 0].tolist() == [[78, 0], [38, 42]] and reads == [0, 1, 1]
    (tmp_path / "frames/twice" / clip(1).digest).write_bytes(b"short")
    with pytest.raises(CdsError, match="damaged"):
        fill()
