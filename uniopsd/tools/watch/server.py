"""Serves the viewer and its parts on loopback."""

import contextlib
import functools
import json
from collections.abc import Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from uniopsd.errors import UserError
from uniopsd.evaluation.viewer import page_of
from uniopsd.files import PathLike
from uniopsd.tools.watch.watched import Watched

_LOOPBACK_NAMES = "127.0.0.1", "localhost", "::1"


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, watched: Watched, *arguments: Any) -> None:
        self._watched = watched
        super().__init__(*arguments)

    def do_GET(self) -> None:
        # A web site could otherwise read the runs, by pointing a name of its own at this address.
        if urlsplit(f"//{self.headers['Host']}").hostname not in _LOOPBACK_NAMES:
            return self._send(HTTPStatus.FORBIDDEN, "text/plain", "Open this page at 127.0.0.1.")
        address = urlsplit(self.path)
        if address.path == "/":
            return self._send(HTTPStatus.OK, "text/html", page_of(None))
        try:
            part = self._part(address.path, dict(parse_qsl(address.query)))
        except UserError as error:
            return self._send(HTTPStatus.NOT_FOUND, "text/plain", str(error))
        self._send(HTTPStatus.OK, "application/json", json.dumps(part))

    def _part(self, path: str, query: dict[str, str]) -> Any:
        run, update, task = (query.get(name, "") for name in ("run", "update", "task"))
        match path:
            case "/runs":
                return self._watched.runs()
            case "/tasks":
                return self._watched.tasks(run, update)
            case "/task":
                return self._watched.task(run, update, task)
        raise UserError("There is no such page. The viewer is at /.")

    def _send(self, status: HTTPStatus, kind: str, text: str) -> None:
        body = text.encode(errors="replace")
        with contextlib.suppress(ConnectionError):  # The tab was closed.
            self.send_response(status)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("X-Content-Type-Options", "nosniff")
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        """The page asks every two seconds, which would fill the terminal."""


def open_server(paths: Sequence[PathLike], port: int) -> ThreadingHTTPServer:
    handler = functools.partial(_Handler, Watched(paths))
    try:
        return ThreadingHTTPServer(("127.0.0.1", port), handler)
    except (OSError, OverflowError) as error:
        raise UserError(
            f"Cannot listen on port {port} ({error}). Choose another --port, or leave it out."
        ) from None
