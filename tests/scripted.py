"""An engine whose responses a test writes, and what plays agents and serves calls with it."""

import contextlib
import json
import sys
import threading

import numpy as np
import openai

from tests.tokenizers_made import CHATML, END, byte_tokenizer
from uniopsd.chat_api.listener import Listener
from uniopsd.env.pool import Pool
from uniopsd.records import Episode
from uniopsd.rollout.episodes import play_episodes
from uniopsd.sampling.engine import Response
from uniopsd.sampling.responder import EngineResponder
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.settings import freeze
from uniopsd.text.chat import Chat, Limits
from uniopsd.tools.serve import Service

# Spelt as no template or client would spell it.
CALL = '<tool_call>{"arguments":{"number":14},"name":"triple"}</tool_call>'
TRIPLE = {
    "type": "function",
    "function": {
        "name": "triple",
        "parameters": {"type": "object", "properties": {"number": {"type": "integer"}}},
    },
}
agent = None  # the function that `play` was given


def user(text):
    return {"role": "user", "content": text}


class Scripted:
    """`script(prompt)` gives each response's text. A step adds five tokens to every response."""

    def __init__(self, script, limit=8000, template=CHATML, **settings):
        self.chat = Chat(byte_tokenizer(template), (END,), Limits(limit, 200, 200), **settings)
        self.script = script
        self.requests, self.prompts, self.running = [], [], {}

    def submit(self, requests):
        for request in requests:
            self.requests.append(request)
            self.prompts.append(self.chat.decode(request.prompt_ids, special=True))
            tokens = [*self.chat.encode(self.script(self.prompts[-1])).tolist(), END]
            sequence = TokenSequence(
                request.prompt_ids, [0], request.max_tokens, None, request.stops
            )
            self.running[request] = sequence, tokens[: request.max_tokens]

    def unfinished(self):
        return [(request, sequence) for request, (sequence, _) in self.running.items()]

    def step(self):
        ended = []
        for request, (sequence, tokens) in list(self.running.items()):
            new = tokens[len(sequence.tokens) :][:5]
            sequence.extend(new, [0.0] * len(new), self.chat)
            if sequence.ended:
                del self.running[request]
                ids = np.array(sequence.tokens, np.int32)
                ended.append(Response(request, ids, np.zeros(len(ids), np.float32)))
        return ended


def agent_config(folder, function, settings=(), **options):
    """That of a task with one row, which `function` plays."""
    sys.modules[__name__].agent = function
    (folder / "rows.jsonl").write_text(json.dumps({"question": "Triple 14.", "answer": "42"}))
    options |= {"file": str(folder / "rows.jsonl"), "agent": "tests.scripted:agent"}
    keys = {"env.id": "uniopsd_envs:Agent-v0", "env.options": json.dumps(options)}
    return freeze({}, keys | {"rollout.workers": 0, "rollout.timeout": 60} | dict(settings))


def play_with(model, config, count=1):
    episodes = [Episode("1", "1", number, [0]) for number in range(count)]
    with Pool(config) as pool:
        play_episodes(model, pool, episodes, config, str)
    return episodes


def play(folder, function, engine, settings=(), count=1, **options):
    config = agent_config(folder, function, settings, **options)
    return play_with(EngineResponder(engine.chat, engine), config, count)


@contextlib.contextmanager
def serving(service):
    """Gives the official client, for a `Service` or a scripted engine."""
    if isinstance(service, Scripted):
        service = Service(service.chat, service)
    stop = threading.Event()

    def work():
        while not stop.is_set():
            service.step()

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    listener = Listener(lambda key: service.inbox.put)
    http = openai.DefaultHttpxClient(trust_env=False)
    try:
        yield openai.OpenAI(
            base_url=listener.base_url, api_key="any", max_retries=0, timeout=100, http_client=http
        )
    finally:
        stop.set()
        thread.join()
        listener.close()
