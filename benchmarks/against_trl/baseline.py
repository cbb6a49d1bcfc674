"""TRL's side, in an environment of its own. Arguments: a workload, then KEY=JSON for TRL."""

import functools
import json
import sys
import tempfile
import time
from typing import Any

import datasets
import torch
import transformers
import trl

from benchmarks.against_trl import workload


class Clock(transformers.TrainerCallback):
    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self.start = time.perf_counter()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.seconds.append(time.perf_counter() - self.start)


def rewards(completions: list[Any], **_: Any) -> list[float]:
    return [workload.reward(completion[0]["content"]) for completion in completions]


def reply_ids(tokenizer: Any, reply: str) -> list[int]:
    """What the template writes between the end of one response and the start of the next."""
    messages = [{"role": "assistant", "content": "RESPONSE"}, {"role": "user", "content": reply}]
    text = tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
    return tokenizer.encode(text.partition("RESPONSE")[2], add_special_tokens=False)


@torch.no_grad()
def converse(work: workload.Workload, prompts: list[Any], trainer: Any) -> dict[str, Any]:
    """Plays all episodes as one batch, and gives TRL one sequence for each, with replies masked.

    The KV cache is kept between turns, which spares TRL the prefills that its own tool loop makes.
    """
    tokenizer, model = trainer.processing_class, trainer.model
    prompt_ids = tokenizer.apply_chat_template(prompts, add_generation_prompt=True)["input_ids"]
    padded = tokenizer.pad({"input_ids": prompt_ids}, padding_side="left", return_tensors="pt")
    ids, visible = padded["input_ids"], padded["attention_mask"]
    cache = transformers.DynamicCache(config=model.config)
    sampled: list[int] = []
    for turn in range(work.turns):
        if turn:
            reply = reply_ids(tokenizer, workload.REPLIES[turn - 1])
            ids = torch.cat([ids, torch.tensor([reply] * len(ids))], 1)
            sampled += [0] * len(reply)
        ids = model.generate(
            ids,
            attention_mask=torch.nn.functional.pad(visible, (0, len(sampled)), value=1),
            past_key_values=cache,
            use_cache=True,
            do_sample=True,
            top_k=0,
            min_new_tokens=work.new_tokens,
            max_new_tokens=work.new_tokens,
        )
        sampled += [1] * work.new_tokens
    return {
        "prompt_ids": prompt_ids,
        "completion_ids": ids[:, -len(sampled) :].tolist(),
        "logprobs": None,
        "env_mask": [sampled] * len(ids),
    }


def main() -> None:
    """The settings below are the fastest that were found. `KEY=JSON` arguments replace them."""
    work = workload.WORKLOADS[sys.argv[1]]
    episodes = work.prompts * work.samples
    clock = Clock()
    rows = [{"prompt": [{"role": "user", "content": text}]} for text in workload.prompts()]
    settings = {
        "use_cpu": True,
        "bf16": False,
        "gradient_checkpointing": False,
        "optim": "adamw_torch_fused",
        "model_init_kwargs": {"dtype": torch.float32, "attn_implementation": "sdpa"},
        "per_device_train_batch_size": episodes,
        "num_generations": work.samples,
        "max_completion_length": work.new_tokens,
        "learning_rate": workload.LEARNING_RATE,
        "beta": workload.KL,
        "max_steps": work.updates,
        "logging_steps": 1,
        "save_strategy": "no",
        "report_to": "none",
        "disable_tqdm": True,
    }
    for argument in sys.argv[2:]:
        key, _, value = argument.partition("=")
        settings[key] = json.loads(value)
    with tempfile.TemporaryDirectory() as folder:
        trainer = trl.GRPOTrainer(
            settings.pop("model", workload.MODEL),
            rewards,
            trl.GRPOConfig(folder, **settings),
            datasets.Dataset.from_list(rows),
            callbacks=[clock],
            rollout_func=functools.partial(converse, work) if work.turns > 1 else None,
        )
        trainer.train()
    lengths = [line.get("completions/mean_length") for line in trainer.state.log_history]
    new_tokens = [episodes * length for length in lengths if length]
    workload.report(clock.seconds, new_tokens, version=trl.__version__)


if __name__ == "__main__":
    main()
