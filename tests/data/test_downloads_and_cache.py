import hashlib
import http.server
import threading
import zipfile

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data import cache
from cds_jax.data.cache import read_arrays, write_arrays
from cds_jax.domains.antmaze import d4rl
from tests.problems import random_walks

CONTENT = b"some bytes " * 1_000


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = {"/good.hdf5": CONTENT, "/page.hdf5": b"<html>", "/cut.hdf5": CONTENT[:99]}
        self.send_response(200 if self.path in body else 404)
        sent = body.get(self.path, b"")
        self.send_header("Content-Length", str(len(CONTENT if "cut" in self.path else sent)))
        self.end_headers()
        self.wfile.write(sent)

    def log_message(self, *_):
        pass


@pytest.fixture
def offer(monkeypatch, tmp_path):
    """Lists a file of a local server as the D4RL dataset `test`."""
    monkeypatch.setenv("D4RL_DATASET_DIR", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def offer(name):
            url = f"http://127.0.0.1:{server.server_port}/{name}"
            download = d4rl.Download(url, hashlib.sha256(CONTENT).hexdigest())
            monkeypatch.setattr(d4rl, "DOWNLOADS", {"test": download})

        yield offer
        server.shutdown()


def test_a_download_lands_in_d4rls_cache(offer, tmp_path):
    offer("good.hdf5")
    assert d4rl.d4rl_file("test") == tmp_path / "good.hdf5"
    assert (tmp_path / "good.hdf5").read_bytes() == CONTENT


@pytest.mark.parametrize("name", ["page.hdf5", "cut.hdf5", "absent.hdf5"])
def test_a_failed_download_leaves_nothing(offer, tmp_path, name):
    offer(name)
    with pytest.raises(cds.CdsError, match=f"Could not download test from .*{name}"):
        d4rl.d4rl_file("test")
    assert not list(tmp_path.iterdir())


def test_a_cached_file_is_checked_and_never_overwritten(offer, tmp_path):
    offer("absent.hdf5")
    (tmp_path / "absent.hdf5").write_bytes(CONTENT)
    assert d4rl.d4rl_file("test").read_bytes() == CONTENT
    (tmp_path / "absent.hdf5").write_bytes(b"edited")
    with pytest.raises(cds.CdsError, match="does not have the checksum"):
        d4rl.d4rl_file("test")
    assert (tmp_path / "absent.hdf5").read_bytes() == b"edited"


def test_the_cache_makes_a_file_once_and_names_a_damaged_one(tmp_path):
    path, data = tmp_path / "shard.npz", cds.load_dataset(random_walks(0, 3))
    cache.cached(path, lambda: data)
    again = cache.cached(path, lambda: pytest.fail("made twice"))
    np.testing.assert_array_equal(again.next_observations, data.next_observations)
    assert again.rewards is None and again.num_episodes == 3
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(cds.CdsError, match=r"shard\.npz is damaged"):
        cache.cached(path, lambda: data)


def test_an_interrupted_write_leaves_nothing(tmp_path):
    class Interrupts:
        def __array__(self, *_, **__):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.write_arrays(tmp_path / "shard.npz", {"first": np.ones(9), "second": Interrupts()})
    assert not list(tmp_path.iterdir())


def test_the_cache_neither_writes_nor_minds_the_flag_that_old_numpy_stored(tmp_path):
    write_arrays(tmp_path / "new.npz", {"x": np.ones(2)})
    assert sorted(np.load(tmp_path / "new.npz")) == ["format_version", "x"]
    with zipfile.ZipFile(tmp_path / "new.npz", "a") as zip, zip.open("allow_pickle.npy", "w") as to:
        np.save(to, False)
    assert list(read_arrays(tmp_path / "new.npz")) == ["x"]
