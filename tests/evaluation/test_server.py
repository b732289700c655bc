"""The server, as openpi's own client sees it."""

import contextlib
import http.client
import re
import threading

import numpy as np
import pytest
import websockets
from websockets.sync.client import connect

import cds_jax as cds
from cds_jax.evaluation.server import make_server
from tests.problems import make_config, random_walks
from tests.processes import started
from tests.test_docs import code_in

msgpack_numpy = pytest.importorskip("openpi_client.msgpack_numpy")
Client = pytest.importorskip("openpi_client.websocket_client_policy").WebsocketClientPolicy
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:openpi_client")

HOST = "127.0.0.1"
SMALL = {"steps": 2, "network.hidden": (8,), "flow.chunk": 3, "data.held_out": 0.0}
PARTS = {"arm": np.float32([0.5, 0.25]), "grip": np.float32(0.1)}


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    def task(seed, name):
        log = random_walks(seed, episodes=20)
        for key in ("observations", "next_observations"):
            log[key] = {"arm": log[key] * [1, -1], "grip": log[key][:, 0] ** 2}
        return cds.Task(name, log)

    config = make_config(SMALL)
    cds.train(
        [task(0, "lift the cup"), task(1, "wave")], config, folder := tmp_path_factory.mktemp("run")
    )
    return folder


@pytest.fixture(scope="module")
def policy(workdir):
    return cds.load_policy(workdir)


@contextlib.contextmanager
def serving(policy, key=""):
    with make_server(policy, HOST, 0, key) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.socket.getsockname()[1]


@contextlib.contextmanager
def client_of(port, key=None):
    client = Client(HOST, port, key)
    with client._ws:
        yield client


def test_the_command_serves_the_chunks_that_a_local_controller_takes(workdir, policy):
    with started("serve", f"--workdir={workdir}", "--port=0") as process:
        port = int(re.search(r"ws://127.0.0.1:(\d+)", process.stdout.readline())[1])
        with client_of(port) as client:
            assert client.get_server_metadata()["tasks"] == ["lift the cup", "wave"]
            first = client.infer({**PARTS, "prompt": "wave", "seed": 7})["actions"]
            second = client.infer({"observation/state": policy.flatten(PARTS), "prompt": "wave"})
    act = policy.controller("wave", seed=7)
    np.testing.assert_allclose([*first, *second["actions"]], [act(PARTS) for _ in range(6)], 1e-5)


def test_the_docs_sample_gets_a_chunk_for_a_plain_vector(tmp_path):
    cds.train([cds.Task("left", random_walks(0, episodes=20))], make_config(SMALL), tmp_path)
    with serving(cds.load_policy(tmp_path)) as port:
        exec(code_in("docs/serving.md").replace("8000", str(port)), names := {})
        names["client"]._ws.close()
    assert names["chunk"].shape == (3, 1)


def array(data, dtype, shape):
    return {"state": {b"__ndarray__": True, b"data": data, b"dtype": dtype, b"shape": shape}}


def test_a_bad_message_gets_an_error_and_the_connection_goes_on(policy):
    good = {**PARTS, "prompt": "wave"}
    mistakes = [
        ({**good, "prompt": "wav"}, "Did you mean 'wave'"),
        ({**good, "prompt": [1]}, "name of a task"),
        ({**good, "seed": -1}, "whole number"),
        ({"arm": PARTS["arm"], "prompt": "wave"}, "has no 'grip'"),
        ({**good, "grip": float("nan")}, "NaN"),
        ({**good, "arm": np.zeros((9, 2)), "grip": np.zeros(9)}, "3 wide"),
        (array(bytes(24), "|O", [3]), "must hold numbers"),
        (array(bytes(12), "<f4", [10**9]), "cannot reshape"),
        ([1, 2], "must be a map"),
    ]
    with serving(policy) as port, client_of(port) as client:
        for request, error in mistakes:
            with pytest.raises(RuntimeError, match=error):
                client.infer(request)
        for message in ("text", b"\xc1", b"\x91" * 5_000):
            client._ws.send(message)
            assert "not msgpack" in client._ws.recv()
        assert client.infer(good)["actions"].shape == (3, 1)


def test_a_huge_message_ends_only_its_own_connection(policy, monkeypatch):
    monkeypatch.setattr("cds_jax.evaluation.server.MOST_BYTES", 1_000)
    with serving(policy) as port, client_of(port) as greedy, client_of(port) as other:
        greedy._ws.send(msgpack_numpy.packb({"state": np.zeros(1_000)}))
        with pytest.raises(websockets.ConnectionClosed, match="too big"):
            greedy._ws.recv()
        assert np.isfinite(other.infer({**PARTS, "prompt": "wave"})["actions"]).all()


def test_only_the_key_admits_a_client_and_anyone_may_ask_for_health(policy):
    with serving(policy, "secret") as port:
        for key in (None, "secre"):
            with pytest.raises(websockets.InvalidStatus, match="401"):
                Client(HOST, port, key)
        with client_of(port, "secret") as client:
            assert client.get_server_metadata()["step"] == 2
        with contextlib.closing(http.client.HTTPConnection(HOST, port)) as plain:
            plain.request("GET", "/healthz")
            assert plain.getresponse().status == 200


def test_without_a_key_neither_other_machines_nor_web_pages_are_served(policy):
    with pytest.raises(cds.CdsError, match="set a key in CDS_JAX_API_KEY"):
        make_server(policy, "0.0.0.0")
    with serving(policy) as port, pytest.raises(websockets.InvalidStatus, match="403"):
        connect(f"ws://{HOST}:{port}", origin="https://example.org")
