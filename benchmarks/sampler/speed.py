"""Times SmolLM2-135M-Instruct's responses to a real ALFWorld prompt, with drafts and without.

    python -m benchmarks.sampler.speed

A group of responses is sampled twice, as in two turns. The first compiles and fills the corpus of
drafts, and the second is timed. Its prompt is cached by then, so the time is decoding alone.
"""

import dataclasses
import json
import sys
import time

import numpy as np

from tests.data import shared
from uniopsd.evaluation.agents import Agent, untrained_agent
from uniopsd.files import read_records
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.scheduler import complete, new_scheduler
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.settings import freeze, load_config

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
TOKENS, DRAFTS = 64, 3
CASES = (1, 0.4), (1, 1.0), (8, 0.4), (8, 1.0)  # responses at once, and the temperature


def _timed(agent: Agent, drafts: int, count: int, temperature: float) -> tuple[float, list]:
    text = next(iter(read_records(shared("real_responses.jsonl")))).data["prompt"]
    prompt_ids = np.array(agent.policy.chat.tokenizer(text).input_ids, np.int32)
    config = freeze(agent.policy.config, {"rollout.drafts": drafts, "batch.sizes": 1})
    policy = dataclasses.replace(agent.policy, config=config)
    scheduler = new_scheduler(policy, agent.weights, count, SamplingParams(temperature))
    for turn in range(2):
        sequences = [TokenSequence(prompt_ids, [turn, number], TOKENS) for number in range(count)]
        start = time.perf_counter()
        complete(scheduler, sequences)
    return time.perf_counter() - start, [sequence.tokens for sequence in sequences]


def main() -> None:
    settings = {"model.name": MODEL, "rollout.max_response_tokens": TOKENS}
    agent = untrained_agent(load_config("alfworld_3b", settings))
    results = []
    for count, temperature in CASES:
        plain_seconds, plain = _timed(agent, 0, count, temperature)
        drafted_seconds, drafted = _timed(agent, DRAFTS, count, temperature)
        results.append(
            {
                "responses": count,
                "temperature": temperature,
                "tokens": sum(map(len, plain)),
                "seconds": round(plain_seconds, 2),
                "seconds_with_drafts": round(drafted_seconds, 2),
                "same_tokens": plain == drafted,
            }
        )
        print(results[-1], file=sys.stderr, flush=True)
    print(json.dumps(results))


if __name__ == "__main__":
    main()
