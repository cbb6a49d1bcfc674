"""Exports a constrained run, and has transformers play its evaluation games greedily beside it.

python -m benchmarks.learning.export_parity runs/smol
"""

import argparse
import dataclasses
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
import transformers

from uniopsd.env.environment import open_environment
from uniopsd.env.pool import Pool
from uniopsd.evaluation.agents import collector_of, saved_agent
from uniopsd.rollout.tasks import evaluation_episodes
from uniopsd.sampling.engine import SamplingParams
from uniopsd.store.checkpoints import open_run
from uniopsd.store.export import export


def greedy_choice(model: Any, tokenizer: Any, prompt: str, responses: list[str]) -> str:
    """Uses nothing of ours: the template, the tokens and the masks are all transformers'."""
    inputs = tokenizer.apply_chat_template(
        [{"role": "user", "content": prompt}], add_generation_prompt=True, return_tensors="pt"
    )
    start, end = inputs["input_ids"].shape[1], tokenizer.eos_token_id
    paths = [[*tokenizer.encode(x, add_special_tokens=False), end] for x in responses]

    def allowed(_: int, ids: torch.Tensor) -> list[int]:
        written = ids[start:].tolist()
        return [path[len(written)] for path in paths if path[: len(written)] == written]

    output = model.generate(
        **inputs, prefix_allowed_tokens_fn=allowed, do_sample=False, max_new_tokens=64
    )
    return responses[paths.index(output[0, start:].tolist())]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir")
    parser.add_argument("--games", type=int, default=20)
    options = parser.parse_args()
    run = open_run(options.workdir, None)
    config, environment = run.config, open_environment(run.config)
    games = dataclasses.replace(config.eval, episodes=options.games)
    orders, agent = evaluation_episodes(environment.tasks(games.split), games), saved_agent(run)
    with Pool(config) as pool:
        episodes = collector_of(agent.policy, pool).collect(
            agent.weights, orders, SamplingParams(0.0)
        )
    with tempfile.TemporaryDirectory() as folder:
        export(run, out := Path(folder, "model"))
        model = transformers.AutoModelForCausalLM.from_pretrained(out)
        tokenizer = transformers.AutoTokenizer.from_pretrained(out)
        same = [
            turn.response
            == greedy_choice(
                model, tokenizer, turn.prompt, [*map(environment.response_for, turn.admissible)]
            )
            for episode in episodes
            for turn in episode.turns
        ]
    print(json.dumps({"games": len(episodes), "turns": len(same), "same_action": sum(same)}))
    return int(not all(same))


if __name__ == "__main__":
    sys.exit(main())
