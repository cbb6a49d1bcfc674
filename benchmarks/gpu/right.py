"""Runs the product's own commands, as a user would, and checks what they give."""

import concurrent.futures
import json
import shutil
from pathlib import Path
from typing import Any

import jax

from benchmarks.gpu.episodes import HAS_RECORDINGS, SEEDED_ID
from benchmarks.gpu.job import Findings, Job, as_flags, last_line, verdict
from benchmarks.gpu.models import PAPERS_MODEL, random_qwen
from benchmarks.gpu.update import settings_for
from benchmarks.update.workload import GROUPS
from tests.data import ROOT, unpacked
from uniopsd.files import read_records
from uniopsd.tools.plan.hardware import name_of

_LEAST_GAIN = 0.2  # in the quickstart's success
_SHORT_RUN = {
    **{"num_updates": 2, "env.max_turns": 2, "rollout.tasks": 2, "rollout.workers": 0},
    **{"rollout.max_prompt_tokens": 768, "rollout.max_response_tokens": 32, "batch.sizes": 1},
    **{"eval.every": 2, "eval.episodes": 16, "checkpoint.every": 1, "log.rows_every": 1},
}
_TINY_RUN = {"rollout.group_size": 2, "eval.episodes": 4, "rollout.max_response_tokens": 4}
_TINY_RUN |= {"batch.tokens": 1024, "batch.head_tokens": 32}


def _launch(command: str, *flags: str, **variables: str) -> Any:
    return last_line(ROOT / f"launch/{command}.py", *flags, **variables)


def doctor(job: Job) -> Findings:
    config = "--config=quickstart" if job.tiny else "--config=alfworld_3b"
    report = _launch(
        "doctor", config, *as_flags(job.on_top_of({})), f"--workdir={job.scratch}", "--json"
    )
    yield {"checks": report["checks"]} | verdict(report["ok"])  # Its speeds are of a shared GPU.


def quickstart(job: Job) -> Findings:
    flags = as_flags(job._replace(settings={}).on_top_of({}))
    run = _launch("train", "--config=quickstart", *flags, f"--workdir={job.scratch}/quickstart")
    before, after = run["success_before"], run["success"]
    yield {"success_before": before, "success": after} | verdict(after - before >= _LEAST_GAIN)


def plan(job: Job) -> Findings:
    device = jax.devices()[0]
    gigabytes = (device.memory_stats() or {}).get("bytes_limit", 0) // 10**9
    hardware = "cpu" if job.tiny else name_of(device.device_kind) or f"{gigabytes}gb"
    settings = settings_for(job, GROUPS)
    settings["model.name"] = random_qwen(job) if job.tiny else PAPERS_MODEL
    flags = "--config=alfworld_3b", *as_flags(settings), f"--hardware={hardware}", "--json"
    account = _launch("plan", *flags)
    keys = "hardware", "peak_bytes", "phases", "settled", "estimate"
    yield {"device": device.device_kind} | {key: account[key] for key in keys}


def _outcome(workdir: Path) -> list[Any]:
    """All that a run computed. A checkpoint's manifest has a checksum of each array."""
    lines = [record.data for record in read_records(workdir / "metrics.jsonl")]
    metrics = [{key: line[key] for key in line if not key.startswith("time/")} for line in lines]
    files = *sorted(workdir.glob("rows/*")), workdir / "checkpoints/2/manifest/metadata"
    return [metrics, *(file.read_text() for file in files)]


def command(job: Job) -> Findings:
    """A short run of four layers of Qwen2.5-0.5B's shapes, so that its checkpoints stay small."""
    settings = _SHORT_RUN | (_TINY_RUN if job.tiny else {})
    settings["model.name"] = random_qwen(job, "Qwen/Qwen2.5-0.5B-Instruct", num_hidden_layers=4)
    if HAS_RECORDINGS:
        settings["env.data_dir"] = unpacked("alfworld")
    else:
        settings |= {"env.id": SEEDED_ID, "env.options": json.dumps({"groups": [*range(16)]})}
        settings["env.max_turns"] = 1
    yield {"games": "official" if HAS_RECORDINGS else "seeded rows"}
    runs = Path(job.scratch, "command")

    def train(name: str, deterministic: bool) -> Any:
        """Each run compiles for itself, as it would on another machine."""
        flags = as_flags(job.on_top_of(settings) | {"batch.deterministic": deterministic})
        config, workdir = f"--config={ROOT}/configs/alfworld_3b.py", f"--workdir={runs / name}"
        _launch("train", config, *flags, workdir, JAX_COMPILATION_CACHE_DIR=f"{runs}-{name}")
        return _outcome(runs / name)

    def resume() -> Any:
        shutil.copytree(runs / "first", runs / "resumed", ignore=shutil.ignore_patterns("2"))
        _launch("train", f"--workdir={runs}/resumed", JAX_COMPILATION_CACHE_DIR=f"{runs}-first")
        return _outcome(runs / "resumed")

    with concurrent.futures.ThreadPoolExecutor(1 if job.tiny else 4) as pool:
        names = "first", "again", "default", "default_again"
        first, again, default, default_again = pool.map(train, names, (True, True, False, False))
        yield {"trains": True, "repeats_by_default": default == default_again}
        workdir = f"--workdir={runs}/first"
        resumed = pool.submit(resume)
        evaluated = pool.submit(_launch, "evaluate", workdir)
        exported = pool.submit(_launch, "export", workdir, f"--out={runs}/export")
        found = {"reruns_exactly": first == again, "resumes_exactly": first == resumed.result()}
        found["evaluates"] = evaluated.result()["episodes"] == settings["eval.episodes"]
        found["exports"] = bool(exported.result() and list(runs.glob("export/*.safetensors")))
    shutil.rmtree(runs)
    repeats = found["reruns_exactly"] and found["resumes_exactly"]
    yield found | {"repeats_exactly": repeats} | verdict(all(found.values()))
