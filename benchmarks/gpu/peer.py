"""One GRPO update with the 3B model's shapes, ours and then TRL's, on the same card."""

import importlib.util
import json
import subprocess
import sys
from typing import Any

from benchmarks.against_trl.compare import LEAST_SHARE_OF_TOKENS, TRL_PYTHON, summary
from benchmarks.gpu.job import Findings, Job, last_line, verdict
from benchmarks.gpu.models import random_qwen

# Weights in bfloat16 and no checkpointing are TRL's fastest, though small steps vanish in them.
_ON_A_GPU = {
    "use_cpu": False,
    "bf16": True,
    "model_init_kwargs": {"dtype": "bfloat16", "attn_implementation": "sdpa"},
}
_WITH_VLLM = {"use_vllm": True, "vllm_mode": "colocate", "vllm_max_model_length": 512}
_EPISODES = 64
_BATCHES = 32, 16, 8, 4  # The largest that fits is taken.


def _trl(python: object, workload: str, settings: dict[str, Any], tiny: bool) -> dict[str, Any]:
    """TRL's figures, or nothing if it runs with no size of batch."""
    batches = [
        {"per_device_train_batch_size": size, "gradient_accumulation_steps": _EPISODES // size}
        for size in _BATCHES
    ]
    for batch in [{}] if tiny else batches:
        words = [f"{key}={json.dumps(value)}" for key, value in (settings | batch).items()]
        try:
            run = last_line(
                "-m", "benchmarks.against_trl.baseline", workload, *words, python=python
            )
        except subprocess.CalledProcessError:
            continue
        return summary([run]) | batch | {"version": run["version"]}
    return {}


def trl(job: Job) -> Findings:
    if not (TRL_PYTHON.exists() or importlib.util.find_spec("trl")):
        yield {"status": "skipped", "reason": "It needs TRL. Run `make .venv/trl`."}
        return
    python = TRL_PYTHON if TRL_PYTHON.exists() else sys.executable
    workload = "single_turn_tiny" if job.tiny else "gpu"
    model = str(random_qwen(job))
    words = [f"{key}={value}" for key, value in job.on_top_of({"model.name": model}).items()]
    ours = summary([last_line("-m", "benchmarks.against_trl.product", workload, *words)])
    yield {"ours": ours}

    settings = {"model": model} | ({} if job.tiny else _ON_A_GPU)
    looking = "import importlib.util as x, sys; sys.exit(not x.find_spec('vllm'))"
    has_vllm = subprocess.run([str(python), "-c", looking]).returncode == 0
    theirs = _trl(python, workload, settings | _WITH_VLLM, job.tiny) if has_vllm else {}
    had_vllm = bool(theirs)
    theirs = theirs or _trl(python, workload, settings, job.tiny)
    if not theirs:
        yield {"status": "failed", "reason": "TRL ran with no size of batch."}
        return
    fewer, more = sorted(side["new_tokens"] for side in (ours, theirs))
    found = {
        "trl": theirs,
        "trl_had_vllm": had_vllm,
        "speedup": theirs["seconds"] / ours["seconds"],
    }
    yield found | verdict(fewer >= LEAST_SHARE_OF_TOKENS * more)
