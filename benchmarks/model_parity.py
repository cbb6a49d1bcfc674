"""A real model's log-probabilities, ours against transformers', both in float32 on a CPU.

python -m benchmarks.model_parity allenai/OLMo-2-0425-1B-Instruct
"""

import argparse
import json

import numpy as np
import torch
import transformers

from tests import models
from uniopsd.model.hub.source import model_folder
from uniopsd.sampling.policy_spec import open_policy
from uniopsd.settings import load_config

PROMPT = (
    "You are in a kitchen. You see a fridge 1 and an apple 2. Your task is to cool the apple. "
    "What do you do?"
)
RESPONSE = (
    "I would pick up the apple, open the fridge, put the apple inside, and wait until it is cold. "
    "Then I would take it out again."
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a hub id or a folder")
    folder = model_folder(parser.parse_args().model, weights=True)

    spec, weights = models.load(folder)
    policy = open_policy(load_config("quickstart"), spec, folder, template_file="")
    prompt, response = policy.chat.prompt_ids(PROMPT), policy.chat.response_ids(RESPONSE)
    (ours,) = models.our_logprobs(policy.spec, weights, [prompt], [response])
    del weights  # Only one copy of the model is in memory at a time.

    judge = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()
    with torch.no_grad():
        theirs = models.torch_logprobs(judge, prompt, response, real_tokens=policy.spec.real_tokens)
    difference = float(np.abs(ours - theirs.numpy()).max())
    print(json.dumps({"tokens": len(response), "largest_difference": difference}))


if __name__ == "__main__":
    main()
