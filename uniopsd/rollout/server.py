"""Plays episodes with a model behind an OpenAI-compatible endpoint."""

import concurrent.futures
import json
import logging
import os
import threading
import urllib.parse
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import requests

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.progress import progress
from uniopsd.records import Episode, Turn
from uniopsd.rollout.episodes import record_step, start_episodes
from uniopsd.rollout.messages import (
    Decorate,
    as_messages,
    decorated,
    stop_strings,
    text_of,
    with_system_prompt,
)
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.steps import Step

logger = logging.getLogger(__name__)

KEY_VARIABLE = "OPENAI_API_KEY"
PAUSES = (1.0, 2.0, 4.0, 8.0, 15.0)

_LONGEST_PAUSE = 120.0  # that a server may ask for


def _base(url: str) -> str:
    """With the scheme and the path that people leave out, and without the part that they add."""
    try:
        parts = urllib.parse.urlsplit(url if "://" in url else f"http://{url}")
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            if parts.username or parts.query:
                raise UserError(f"--server takes no key or query. Put the key in {KEY_VARIABLE}.")
            path = parts.path.rstrip("/").removesuffix("/chat/completions")
            return parts._replace(path=path or "/v1").geturl()
    except ValueError:
        pass
    raise UserError("Give --server a URL like http://HOST:8000/v1.")


def _written(message: dict[str, Any]) -> str:
    """Puts back the thought and the tool calls that a server takes out of a response."""
    text = message.get("content") or ""
    if thought := message.get("reasoning_content") or message.get("reasoning"):
        text = f"<think>{thought}</think>{text}"
    for call in (x["function"] for x in message.get("tool_calls") or ()):
        name = json.dumps(call["name"])
        text += f'<tool_call>{{"name": {name}, "arguments": {call["arguments"]}}}</tool_call>'
    if not isinstance(text, str):
        raise TypeError(text)
    return text


class Server:
    def __init__(self, url: str, model: str, config: Config, concurrency: int) -> None:
        if config.rollout.constrain:
            raise UserError("A server cannot be constrained. Set rollout.constrain=false.")
        self.url, self.config, self.concurrency = _base(url), config, concurrency
        self._key, self._abandoned = os.environ.get(KEY_VARIABLE, "").strip(), threading.Event()
        if not (self._key.isascii() and self._key.isprintable()):
            raise UserError(f"{KEY_VARIABLE} holds characters that no key has. Set it again.")
        self._stops = stop_strings(config.rollout.stop)
        self.model = model or self._ask("models", None, self._only_model)

    def _only_model(self, reply: Any) -> str:
        if len(names := [x["id"] for x in reply["data"]]) != 1:
            listed = ", ".join(names[:8]) or "none"
            raise UserError(f"Name a model with --server-model. {self.url} lists: {listed}.")
        return names[0]

    def _ask(self, path: str, body: Any, read: Any) -> Any:
        """Retries what may pass. A failure never becomes a response."""
        headers = {"Authorization": f"Bearer {self._key}"} if self._key else {}
        for pause in (*PAUSES, None):
            try:
                options = {"json": body, "headers": headers, "timeout": self.config.rollout.timeout}
                reply = requests.request("POST" if body else "GET", f"{self.url}/{path}", **options)
                text = reply.text.replace(self._key, "***") if self._key else reply.text
                cause = f"status {reply.status_code}: {' '.join(text.split())[:300]}"
                if reply.ok:
                    return read(reply.json())
                if reply.status_code < 500 and reply.status_code not in (408, 409, 429):
                    break
                if pause and (asked := reply.headers.get("Retry-After", "")).isdecimal():
                    pause = min(float(asked), _LONGEST_PAUSE)
            except (ValueError, LookupError, TypeError, AttributeError):
                cause = "a reply that is not the API's"
            except requests.RequestException as error:
                cause = type(error).__name__
            if pause is None or self._abandoned.wait(pause):
                break
            logger.warning("%s failed (%s). Trying again.", self.url, cause)
        raise UserError(
            f"{self.url} failed ({cause}). Check the server, --server-model and {KEY_VARIABLE}."
        )

    def _turn(self, step: Step, seed: Sequence[Any], decorate: Decorate) -> Turn:
        rollout, settings = self.config.rollout, self.config.eval
        messages = as_messages(decorated(step.prompt, decorate))
        body = {
            "model": self.model,
            "messages": with_system_prompt(messages, rollout.system_prompt),
            "max_tokens": rollout.max_response_tokens,
            "temperature": settings.temperature,
            "top_p": settings.top_p,
            "seed": zlib.crc32(json.dumps(seed).encode()) >> 1,
        }
        # Not every server takes these, so they go only where they were set.
        options = json.loads(self.config.model.template_options)
        more = {"top_k": settings.top_k, "tools": step.tools, "chat_template_kwargs": options}
        body |= {key: value for key, value in more.items() if value}
        text = self._ask("chat/completions", body, lambda x: _written(x["choices"][0]["message"]))
        # A server would drop the stop string itself, which an environment may need to see.
        end = min((text.index(x) + len(x) for x in self._stops if x in text), default=None)
        none = np.zeros(0, np.int32)
        return Turn(text_of(messages), none, False, step.anchor, text[:end], none, none)

    def play(self, pool: Pool, episodes: Sequence[Episode], decorate: Decorate) -> list[Episode]:
        start_episodes(pool, episodes)
        asked: dict[concurrent.futures.Future[Turn], int] = {}
        threads = concurrent.futures.ThreadPoolExecutor(self.concurrency)
        try:
            with progress("Playing", len(episodes)) as job:
                while pool.busy or asked:
                    pool.send()
                    for index, step in pool.receive():
                        record_step(x := episodes[index], step)
                        job.advance(step.done)
                        if not step.done:
                            seed = *x.seed, x.group, x.number, len(x.turns)
                            asked[threads.submit(self._turn, step, seed, decorate)] = index
                    for answer in concurrent.futures.wait(asked, None, "FIRST_COMPLETED").done:
                        episodes[index := asked.pop(answer)].turns.append(turn := answer.result())
                        pool.respond(index, turn.response)
        finally:
            if asked:
                self._abandoned.set()
            threads.shutdown(wait=False, cancel_futures=True)
        return list(episodes)
