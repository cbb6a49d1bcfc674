"""Loopback HTTP servers for tests."""

import contextlib
import functools
import hashlib
import http.server
import socket
import subprocess
import threading
import time

import huggingface_hub
import pytest


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def send(self, status, body=b"", headers=None, cut=None):
        """Replies with `body`, or announces all of it and hangs up after `cut` bytes."""
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **(headers or {})}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body[:cut])


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128


@contextlib.contextmanager
def serve(handler, **state):
    """A running server on a free port, with `url`, `stopped` (an event) and `state` on it."""
    with _Server(("127.0.0.1", 0), handler) as server:
        vars(server).update(state)
        server.url, server.stopped = f"http://127.0.0.1:{server.server_port}", threading.Event()
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.stopped.set()
            server.shutdown()
            thread.join()


class _Files(Handler):
    def do_GET(self):
        server, name = self.server, self.path.lstrip("/")
        server.requests.append((name, self.headers["Range"]))
        fault = server.faults.pop(0) if server.faults else None
        if fault == "stall":
            return server.stopped.wait()
        if fault == "page":
            return self.send(200, b"<html>Sign in</html>", {"Content-Type": "text/html"})
        if isinstance(fault, int) or name not in server.files:
            return self.send(fault or 404)
        body = server.files[name]
        status, start, headers = 200, 0, {"ETag": f'"{hashlib.sha256(body).hexdigest()}"'}
        unchanged = self.headers["If-Range"] in (None, headers["ETag"])
        if self.headers["Range"] and server.ranges and unchanged:
            status, start = 206, int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
            if start >= len(body):
                return self.send(416, headers={"Content-Range": f"bytes */{len(body)}"})
            headers["Content-Range"] = f"bytes {start}-{len(body) - 1}/{len(body)}"
        self.send(status, body[start:], headers, (len(body) - start) // 2 if fault else None)


def file_server(files, faults=(), ranges=True):
    """Serves `files`, a dict of names to bytes, at `f"{server.url}/{name}"`; use it in a `with`.

    The first requests meet `faults`, one each: a status code, "cut" (half the body), "stall" or
    "page" (HTML). `server.requests` lists each request's name and Range header.
    """
    return serve(_Files, files=dict(files), faults=list(faults), ranges=ranges, requests=[])


class _Hub(Handler):
    def do_HEAD(self):
        self.reply(cut=0)

    def do_GET(self):
        self.server.requests.append(self.path)
        self.reply(cut=None)

    def reply(self, cut):
        body = self.server.files.get(self.path.removeprefix("/datasets/"))
        if body is None:
            return self.send(404, headers={"X-Error-Code": "EntryNotFound"})
        headers = {"ETag": hashlib.sha256(body).hexdigest(), "X-Repo-Commit": "1" * 40}
        self.send(200, body, headers, cut)


@contextlib.contextmanager
def data_set_hub(files):
    """Stands in for the hub, with `files` named OWNER/NAME/resolve/REVISION/PATH."""
    with serve(_Hub, files=files, requests=[]) as server, pytest.MonkeyPatch.context() as patch:
        download = functools.partial(huggingface_hub.hf_hub_download, endpoint=server.url)
        patch.setattr(huggingface_hub, "hf_hub_download", download)
        patch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
        patch.setenv("no_proxy", "127.0.0.1")
        yield server


@contextlib.contextmanager
def program(*command, **options):
    """Runs a server whose command has `{port}` in it, and gives its process, with its `url`."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    process = subprocess.Popen([str(x).replace("{port}", str(port)) for x in command], **options)
    process.url = f"http://127.0.0.1:{port}"
    try:
        for _ in range(3000):
            assert process.poll() is None, "The server has ended."
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        yield process
    finally:
        process.kill()
        process.wait()
