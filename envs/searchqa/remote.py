"""A client for a running retrieval server, in Search-R1's or SDAR's request form."""

import concurrent.futures
import contextlib
import hashlib
import logging
import os
import tempfile
import threading
import time
import urllib.parse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import filelock
import requests

from uniopsd.errors import UserError
from uniopsd.usercode.tracebacks import safe_to_show

# The most queries that one request of each form carries.
PROTOCOLS = {"search-r1": 256, "sdar": 1}
PAUSES = (1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0)
TIMEOUT_SECONDS = 60.0
# No try begins later than this, which bounds the wait for a server that stalls.
PATIENCE_SECONDS = 110.0

_CONNECTIONS = 16
_log = logging.getLogger(__name__)


class _Failure(Exception):
    """A request that went wrong. Trying again cannot mend a `final` one."""

    def __init__(self, reason: str, *, final: bool = False, answered: bool = True) -> None:
        super().__init__(reason)
        self.final = final
        self.answered = answered


def _endpoint(url: str) -> str:
    """`url` with the scheme and the path that people leave out."""
    try:
        parts = urllib.parse.urlsplit(url if "://" in url else f"http://{url}")
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts._replace(path="/retrieve" if parts.path in "/" else parts.path).geturl()
    except ValueError:
        pass
    raise UserError(
        f"env.retriever_url is '{safe_to_show(url)}'. Give a URL like http://HOST:8000/retrieve."
    )


def _passages(reply: requests.Response, queries: int) -> list[list[str]]:
    try:
        result = reply.json()["result"]
        if result == []:
            return [[] for _ in range(queries)]
        found = [[hit.get("document", hit)["contents"] for hit in hits] for hits in result]
        if len(found) == queries and all(isinstance(text, str) for hits in found for text in hits):
            return found
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        pass
    body = (
        f"a body that is not the results: {safe_to_show(reply.text)[:80]!r}"
        if reply.content
        else "no body"
    )
    raise _Failure(f"status {reply.status_code} with {body}")


class ServerRetriever:
    """With protocol `auto`, the first request form that the server accepts is kept."""

    def __init__(self, url: str, protocol: str, concurrent: bool = False) -> None:
        self._url = _endpoint(url)
        self._shown_url = safe_to_show(self._url)
        self._protocols = list(PROTOCOLS) if protocol == "auto" else [protocol]
        self._concurrent = concurrent

    def search(self, queries: Sequence[str], k: int) -> list[list[str]]:
        abandoned = threading.Event()
        found = []
        if len(self._protocols) > 1:
            found = self._persist(queries[:1], k, abandoned)
            queries = queries[1:]
        size = PROTOCOLS[self._protocols[0]]
        with concurrent.futures.ThreadPoolExecutor(_CONNECTIONS) as pool:
            try:
                batches = [queries[start : start + size] for start in range(0, len(queries), size)]
                replies = pool.map(lambda batch: self._persist(batch, k, abandoned), batches)
                return found + [passages for reply in replies for passages in reply]
            finally:
                abandoned.set()

    def describe(self) -> dict[str, Any]:
        self.search(["Who wrote Hamlet?"], 1)
        return {"retriever": "server", "url": self._shown_url, "protocol": self._protocols[0]}

    def _persist(
        self, queries: Sequence[str], k: int, abandoned: threading.Event
    ) -> list[list[str]]:
        """Retries a request. Once one gives up, it stops the others through `abandoned`."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        for pause in (*PAUSES, None):
            if abandoned.is_set():
                return []
            try:
                return self._try_protocols(queries, k)
            except _Failure as failure:
                if failure.final or pause is None or time.monotonic() + pause > deadline:
                    abandoned.set()
                    raise UserError(
                        f"The retriever at {self._shown_url} failed: {failure}. Check the server, "
                        "env.retriever_url and env.retriever_protocol, then run the command again."
                    ) from None
                if pause == PAUSES[0]:
                    _log.warning(
                        "The retriever at %s failed (%s); retrying.", self._shown_url, failure
                    )
                abandoned.wait(pause)
        raise AssertionError("The last try returns or raises.")

    def _try_protocols(self, queries: Sequence[str], k: int) -> list[list[str]]:
        failures = []
        for protocol in self._protocols:
            try:
                with self._turn(protocol):
                    found = self._post(protocol, queries, k)
            except _Failure as failure:
                if not failure.answered:
                    raise
                failures.append(failure)
            else:
                self._protocols = [protocol]
                return found
        # A refusal of one form says nothing while the other may only have met a passing fault.
        raise min(failures, key=lambda failure: failure.final)

    def _turn(self, protocol: str) -> contextlib.AbstractContextManager[Any]:
        """Search-R1's server runs requests in threads that share one FAISS index and tokenizer.

        So all of this user's processes on the host take turns, through a lock on a file.
        """
        if self._concurrent or protocol != "search-r1":
            return contextlib.nullcontext()
        name = f"uniopsd-{os.getuid()}-{hashlib.sha256(self._url.encode()).hexdigest()[:16]}.lock"
        return filelock.FileLock(Path(tempfile.gettempdir(), name), poll_interval=0.005)

    def _post(self, protocol: str, queries: Sequence[str], k: int) -> list[list[str]]:
        asked = {"query": queries[0]} if protocol == "sdar" else {"queries": list(queries)}
        try:
            reply = requests.post(
                self._url, json=asked | {"topk": k, "return_scores": True}, timeout=TIMEOUT_SECONDS
            )
        except requests.Timeout:
            raise _Failure(f"no reply within {TIMEOUT_SECONDS:g} s", answered=False) from None
        except requests.RequestException as error:
            raise _Failure(f"no whole reply ({type(error).__name__})", answered=False) from None
        if not reply.ok:
            final = reply.status_code < 500 and reply.status_code not in (408, 429)
            raise _Failure(f"status {reply.status_code}", final=final)
        return _passages(reply, len(queries))
