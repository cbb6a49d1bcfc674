"""Measures how many drafted tokens are accepted on a public Qwen2.5-7B run on WebShop.

    python -m benchmarks.sampler.acceptance

Each episode is drafted from the other episodes of its update, and from the response so far. The
file has no prompts, and an episode's own earlier turns are left out, so a run has more to go on.
"""

import functools
import json
import random

import jax
import numpy as np

from tests.data import shared
from uniopsd.files import read_records
from uniopsd.model.hub.description import load_tokenizer
from uniopsd.sampling.drafts import NO_TOKEN, Corpus, propose

MOST_DRAFTS = 7
_LONGEST = 512
_AT_ONCE = 32


@functools.partial(jax.jit, static_argnums=3)
def _propose_at(own: np.ndarray, lengths: np.ndarray, corpus: np.ndarray, count: int) -> jax.Array:
    return jax.lax.map(lambda length: propose(own, length, corpus, count), lengths)


def _accepted(response: list[int], corpus: Corpus, drafts: int) -> np.ndarray:
    """For a step after each count of the response's tokens, how many drafts are right."""
    own = np.full(_LONGEST + drafts, NO_TOKEN, np.int32)
    own[: len(response)] = response
    lengths = np.arange(-(-len(response) // _AT_ONCE) * _AT_ONCE, dtype=np.int32)
    parts = lengths.reshape(-1, _AT_ONCE)
    drafted = np.concatenate([_propose_at(own, part, corpus.tokens, drafts) for part in parts])
    right = drafted == own[lengths[:, None] + np.arange(drafts)]
    return right.cumprod(1).sum(1)[: len(response)]


def acceptance(drafts: int, every: int = 1) -> list[np.ndarray]:
    """`_accepted` of the file's responses, or of one in `every`."""
    tokenizer = load_tokenizer(shared("qwen2.5/tokenizer"))
    responses = []
    for record in read_records(shared("webshop_responses.jsonl")):
        for ids in tokenizer(record.data["responses"]).input_ids:
            ids = [*ids, tokenizer.eos_token_id][:_LONGEST]
            responses.append((record.data["update"], record.data["episode"], ids))
    random.Random(0).shuffle(responses)

    @functools.cache
    def corpus_without(update: int, episode: int) -> Corpus:
        corpus = Corpus()
        for other_update, other_episode, ids in responses:
            if other_update == update and other_episode != episode:
                corpus.add(np.zeros(0, np.int32), ids)
        return corpus

    return [
        _accepted(ids, corpus_without(update, episode), drafts)
        for update, episode, ids in responses[::every]
    ]


def tokens_per_step(traces: list[np.ndarray], drafts: int) -> float:
    steps = 0
    for accepted in traces:
        produced = 0
        while produced < len(accepted):
            produced += 1 + min(accepted[produced], drafts)
            steps += 1
    return sum(map(len, traces)) / steps


def main() -> None:
    traces = acceptance(MOST_DRAFTS)
    rates = {count: round(tokens_per_step(traces, count), 2) for count in range(MOST_DRAFTS + 1)}
    print(json.dumps({"responses": len(traces), "tokens_per_step_by_drafts": rates}))


if __name__ == "__main__":
    main()
