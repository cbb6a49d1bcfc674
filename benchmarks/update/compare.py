"""Times whole updates, the product's and a PyTorch trainer's, in turns on the same work."""

import argparse
import concurrent.futures
import json
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.update import workload

_PHASES = "rollout", "behaviour", "teacher", "reference", "credit", "learn", "update"
_ROUNDS = 3
_trainer: Any = None  # Each side has a process of its own, and so its own peak of memory.


def _start(side: str, folder: Path, stride: int, options: argparse.Namespace) -> None:
    from uniopsd.cluster.cpu.allocator import reuse_freed_memory

    global _trainer
    reuse_freed_memory()
    overrides = dict(setting.split("=") for setting in options.config)
    config = workload.workload_config(folder, stride, overrides)
    if side == "ours":
        from benchmarks.update.product import Product

        _trainer = Product(config)
    else:
        from benchmarks.update.baseline import Baseline

        _trainer = Baseline(config, options.baseline_tokens, not options.eager)


def _update(*arguments: Any) -> dict[str, float]:
    start = time.perf_counter()
    metrics = _trainer.update(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else 1024 * peak
    return metrics | {"time/update": time.perf_counter() - start, "peak_bytes": peak_bytes}


def _ask(method: str) -> Any:
    return getattr(_trainer, method)()


def _print_row(label: str, cells: list[str]) -> None:
    print(f"{label:20}", *(f"{cell:>10}" for cell in cells), flush=True)


def _round(label: str, sides: dict[str, Any], tasks: list[str]) -> dict[str, dict[str, float]]:
    ours = sides["ours"].submit(_update, tasks).result()
    ours["product_rate"] = sides["ours"].submit(_ask, "product_rate").result()
    responses = sides["ours"].submit(_ask, "responses").result()
    result = {
        "ours": ours,
        "baseline": sides["baseline"].submit(_update, tasks, responses).result(),
    }
    for side, metrics in result.items():
        seconds = [f"{metrics[f'time/{phase}']:.2f}" for phase in _PHASES]
        checks = [f"{metrics[name]:.6f}" for name in ("loss/total", "optim/grad_norm")]
        _print_row(f"{label}, {side}", seconds + checks)
    for name in ("loss/total", "optim/grad_norm"):
        if not abs(ours[name] - result["baseline"][name]) <= 1e-5 + 1e-3 * abs(ours[name]):
            sys.exit(f"The two sides differ in {name}, so they do not do the same work.")
    return result


def _summary(warm_up: dict[str, Any], rounds: list[Any], work: dict[str, float]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for side in warm_up:
        seconds = {
            phase: statistics.median(each[side][f"time/{phase}"] for each in rounds)
            for phase in _PHASES
        }
        first_extra = max(warm_up[side]["time/update"] - seconds["update"], 0)
        result[side] = {
            "seconds": {phase: round(taken, 2) for phase, taken in seconds.items()},
            "compile_seconds": round(first_extra, 1),
            "peak_gigabytes": round(rounds[-1][side]["peak_bytes"] / 1e9, 2),
        }
    pairs = [(each["ours"], each["baseline"]) for each in rounds]
    last = rounds[-1]["ours"]
    rate = max(ours["product_rate"] for ours, _ in pairs)
    gradient_rate = work["flops"] / statistics.median(ours["time/learn"] for ours, _ in pairs)
    ratios = [theirs["time/update"] / ours["time/update"] for ours, theirs in pairs]
    return result | {
        **{key: last[f"rollout/{key}"] for key in ("rows", "prompt_tokens", "response_tokens")},
        "taught": round(last["teacher/coverage"], 2),
        "shared": round(work["shared"], 2),
        "padding": round(work["padding"], 2),
        "loss_difference": max(
            abs(ours["loss/total"] - theirs["loss/total"]) for ours, theirs in pairs
        ),
        "matrix_gflops": round(rate / 1e9),
        "gradient_gflops": round(gradient_rate / 1e9),
        "gradient_share": round(gradient_rate / rate, 2),
        "speedups": [round(ratio, 2) for ratio in ratios],
        "speedup": round(statistics.median(ratios), 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="play fewer turns")
    parser.add_argument("--tiny", action="store_true", help="only check that the sides agree")
    parser.add_argument("--eager", action="store_true", help="no torch.compile in the baseline")
    parser.add_argument("--baseline-tokens", type=int, default=0, help="its batch; 0 is one row")
    parser.add_argument("--config", nargs="*", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    stride = workload.QUICK_STRIDE if options.quick else workload.FULL_STRIDE
    if options.tiny:
        stride = workload.TINY_STRIDE
        options.eager = True
        options.config += ["batch.sizes=1", "rollout.group_size=2"]
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        concurrent.futures.ProcessPoolExecutor(1, spawn) as ours,
        concurrent.futures.ProcessPoolExecutor(1, spawn) as baseline,
    ):
        sides = {"ours": ours, "baseline": baseline}
        tasks = workload.tasks()
        baseline.submit(workload.write_model, Path(folder)).result()
        for side, process in sides.items():
            process.submit(_start, side, Path(folder), stride, options).result()
        _print_row("seconds", [*_PHASES, "loss", "gradient"])
        warm_up = _round("warm-up", sides, tasks)
        count = 1 if options.tiny else _ROUNDS
        rounds = [_round(f"round {n + 1}", sides, tasks) for n in range(count)]
        print(json.dumps(_summary(warm_up, rounds, ours.submit(_ask, "learning_work").result())))
