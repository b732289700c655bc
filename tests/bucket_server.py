"""A stand-in for Cloud Storage's JSON API, in memory, with generations and their preconditions."""

import base64
import collections
import contextlib
import ctypes
import fcntl
import http.server
import itertools
import json
import os
import re
import socket
import struct
import threading
import urllib.parse

import google_crc32c

BUCKET, FORBIDDEN = "bucket", "private"
NEW_NETWORK, SET_INTERFACE_FLAGS, UP = 0x40000000, 0x8914, 1  # Linux's numbers.
PAGE = 20  # Small, so that clients have to follow page tokens.


class Server(http.server.ThreadingHTTPServer):
    """It takes multipart uploads, and above 8 MB resumable ones that come in one piece.

    Attributes:
        objects: (generation, content) by name.
        history: `objects` after each change, which is all that a kill can leave behind.
        downloaded: Bytes by name.
    """

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.objects, self.history, self.downloaded = {}, [], collections.Counter()
        self.generations, self.lock = itertools.count(1), threading.Lock()

    def handle_error(self, *_):
        """Clients are killed in mid-request on purpose."""

    def describe(self, name):
        generation, content = self.objects[name]
        checksum = base64.b64encode(google_crc32c.Checksum(content).digest()).decode()
        numbers = {"generation": str(generation), "metageneration": "1", "size": str(len(content))}
        return {"bucket": BUCKET, "name": name, "crc32c": checksum, **numbers}

    def listing(self, query):
        start, prefix = query.get("pageToken", ""), query.get("prefix", "")
        names = sorted(name for name in self.objects if name >= start and name.startswith(prefix))
        more = {"nextPageToken": names[PAGE]} if names[PAGE:] else {}
        return {"items": [self.describe(name) for name in names[:PAGE]], **more}

    def download(self, name, span):
        generation, content = self.objects[name]
        headers = {"x-goog-generation": generation}
        if span:
            first, last = map(int, span.removeprefix("bytes=").split("-"))
            headers["Content-Range"] = f"bytes {first}-{last}/{len(content)}"
            content = content[first : last + 1]
        else:
            headers["x-goog-hash"] = f"crc32c={self.describe(name)['crc32c']}"
        self.downloaded[name] += len(content)
        return 206 if span else 200, content, headers

    def answer(self, method, url, span, body):
        query = dict(urllib.parse.parse_qsl(url.query))
        found = re.search(r"/storage/v1/b/([^/]+)/o(?:/(.+))?$", url.path)
        if not found or found[1] != BUCKET:
            return 403 if found and found[1] == FORBIDDEN else 404, {}
        name = urllib.parse.unquote(found[2] or "")
        if method == "POST" and query["uploadType"] == "resumable":
            name = urllib.parse.quote(json.loads(body)["name"], safe="")
            session = f"http://127.0.0.1:{self.server_port}{url.path}/{name}?{url.query}"
            return 200, {}, {"Location": session}
        if method == "POST":
            parts = body.split(body[: body.index(b"\r\n")])[1:3]
            metadata, body = (part.partition(b"\r\n\r\n")[2][:-2] for part in parts)
            name = json.loads(metadata)["name"]
        if not name:
            return 200, self.listing(query)
        if method in ("GET", "DELETE") and name not in self.objects:
            return 404, {}
        generation = str(self.objects.get(name, [0])[0])
        if query.get("ifGenerationMatch", generation) != generation:
            return 412, {}
        if method == "GET":
            is_media = query.get("alt") == "media"
            return self.download(name, span) if is_media else (200, self.describe(name))
        if method == "DELETE":
            del self.objects[name]
        else:
            self.objects[name] = next(self.generations), body
        self.history.append(dict(self.objects))
        return (204, b"") if method == "DELETE" else (200, self.describe(name))


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        size = int(self.headers.get("Content-Length", 0))
        body, url = self.rfile.read(size), urllib.parse.urlsplit(self.path)
        if len(body) < size:  # An upload that breaks off makes no object.
            return
        with self.server.lock:
            status, content, *headers = self.server.answer(
                self.command, url, self.headers.get("Range"), body
            )
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **dict(*headers)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = do_DELETE = serve

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def only_loopback():
    """`unshare -n` for this thread, and for the threads and processes that it starts."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as outside:
        if libc.unshare(NEW_NETWORK):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        try:
            with socket.socket() as control:
                fcntl.ioctl(control, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
            yield
        finally:
            assert libc.setns(outside.fileno(), NEW_NETWORK) == 0


@contextlib.contextmanager
def serving():
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
