"""Serves a policy over openpi's protocol: maps of arrays, as msgpack in websocket frames."""

import contextlib
import functools
import hmac
import http
import ipaddress
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from cds_jax.data.cameras import View
from cds_jax.errors import CdsError, import_extra, listing
from cds_jax.evaluation.policy import Controller, Policy

MOST_BYTES = 32 * 2**20  # Of one message. That is five frames of full HD.
KEY_VARIABLE = "CDS_JAX_API_KEY"
STATE_KEYS = "state", "observation/state", "observation.state", "observation", "observations"

_need = functools.partial(import_extra, extra="serve", purpose="Serving a policy")


def _as_map(array: np.ndarray) -> dict[bytes, Any]:
    fields = {b"data": array.tobytes(), b"dtype": array.dtype.str, b"shape": array.shape}
    return {b"__ndarray__": True, **fields}


def _as_array(fields: dict[Any, Any]) -> Any:
    if b"__npgeneric__" in fields:
        return fields[b"data"]
    if b"__ndarray__" not in fields:
        return fields
    if (dtype := np.dtype(fields[b"dtype"])).kind not in "biuf":
        raise TypeError(f"arrays must hold numbers, and one holds {dtype}")
    return np.frombuffer(fields[b"data"], dtype).reshape(fields[b"shape"])


def _pack(content: Mapping[str, Any]) -> bytes:
    return _need("msgpack").packb(content, default=_as_map)


def _unpack(message: bytes | str) -> dict[str, Any]:
    try:
        request = _need("msgpack").unpackb(message, object_hook=_as_array)
    except (ValueError, TypeError, KeyError) as error:
        raise CdsError(f"The message is not msgpack as openpi writes it: {error!r}") from error
    if not isinstance(request, dict) or not all(isinstance(key, str) for key in request):
        raise CdsError("A request must be a map with text keys.")
    return request


def _state(policy: Policy, request: dict[str, Any]) -> Any:
    """Named parts stand at the top of a request, and a plain vector under one of `STATE_KEYS`."""
    state: Any = next((request[key] for key in STATE_KEYS if key in request), None)
    if len(policy.record.observation_layout) > 1 and np.size(state) != policy.record.sizes[0]:
        return state if isinstance(state, dict) else request
    if state is None and not (policy.record.observation_layout or policy.record.cameras):
        raise CdsError(f"The request needs a 'state', but has only: {listing([*request])}.")
    return request if state is None else state


class _Session:
    """One connection. It has a controller for each task, as a local user would."""

    def __init__(self, policy: Policy, seed: int) -> None:
        self._policy, self._seed = policy, seed
        self._controllers: dict[str | None, Controller] = {}

    def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        policy, task = self._policy, request.pop("prompt", None)
        if not isinstance(task, str | None):
            raise CdsError("The prompt must be the name of a task, as text.")
        task = task if len(policy.tasks) > 1 else None
        if (seed := request.pop("seed", None)) is not None:
            if not isinstance(seed, int) or seed < 0:
                raise CdsError("The seed must be a whole number, 0 or more.")
            self._seed, self._controllers = seed, {}
        if task not in self._controllers:
            self._controllers[task] = policy.controller(task, self._seed)
        state = _state(policy, request)
        observation = policy.batch([View(request, state) if policy.record.cameras else state])
        chunk = self._controllers[task].draw(observation)[0]
        return {"actions": chunk.reshape(len(chunk), -1)}


def _metadata(policy: Policy) -> dict[str, Any]:
    columns = policy.record.columns
    return {
        "run_id": policy.record.id,
        "step": policy.step,
        "tasks": policy.tasks,
        "observation_layout": policy.record.observation_layout,
        "observation_size": policy.record.sizes[0],
        "cameras": dict(policy.record.cameras),
        "action_names": columns.own_names("actions"),
        "action_labels": {str(i): labels for i, labels in columns.action_labels.items()},
    }


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def make_server(policy: Policy, host: str = "127.0.0.1", port: int = 8000, key: str = "") -> Any:
    """A server that is listening. Call its `serve_forever`, and `shutdown` to stop it.

    Args:
        policy: It answers each connection on a thread of its own.
        host: The address to listen on. Any but loopback needs a `key`.
        port: 0 takes a free one.
        key: What clients must send as `Authorization: Api-Key KEY`.
    """
    if not (key or _is_loopback(host)):
        raise CdsError(f"Other machines can reach {host!r}, so set a key in {KEY_VARIABLE}.")
    closed, seeds = _need("websockets").ConnectionClosed, itertools.count()
    wanted = f"Api-Key {key}".encode()

    def admit(connection: Any, request: Any) -> Any:
        if request.path == "/healthz":
            return connection.respond(http.HTTPStatus.OK, "OK\n")
        given = ",".join(request.headers.get_all("Authorization")).encode(errors="replace")
        if key and not hmac.compare_digest(given, wanted):
            return connection.respond(http.HTTPStatus.UNAUTHORIZED, "The key is wrong.\n")
        return None

    def converse(connection: Any) -> None:
        session = _Session(policy, next(seeds))
        with contextlib.suppress(closed):
            connection.send(_pack(_metadata(policy)))
            for message in connection:
                try:
                    connection.send(_pack(session.answer(_unpack(message))))
                except (ValueError, TypeError) as error:  # A text frame is openpi's error.
                    connection.send(str(error)[:2_000])

    return _need("websockets.sync.server").serve(
        converse,
        host,
        port,
        process_request=admit,
        origins=None if key else [None],  # Or any page in a browser here could connect.
        compression=None,
        max_size=MOST_BYTES,
        max_queue=1,
    )
