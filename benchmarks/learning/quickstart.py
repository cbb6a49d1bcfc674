"""The quickstart on five seeds that it was not tuned on, and on the first also in bfloat16."""

import json
import statistics
import tempfile
import time
from pathlib import Path

from tests.runs import cli, read_lines, results


def measure(workdir, seed, dtype):
    flags = f"--config.seed={seed}", f"--config.model.dtype={dtype}", f"--workdir={workdir}"
    start = time.perf_counter()
    [summary] = results(cli("train", "--config=quickstart", *flags))
    seconds = time.perf_counter() - start
    metrics = read_lines(workdir / "metrics.jsonl")
    correlations = [line["credit/correlation"] for line in metrics if "credit/correlation" in line]
    return {
        "seed": seed,
        "dtype": dtype,
        "before": summary["success_before"],
        "after": summary["success"],
        "correlation": statistics.fmean(correlations),
        "seconds": seconds,
    }


def main():
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for seed, dtype in [*((seed, "float32") for seed in range(5)), (0, "bfloat16")]:
            runs.append(measure(Path(folder, f"{seed}-{dtype}"), seed, dtype))
            print(json.dumps(runs[-1]), flush=True)
    print(json.dumps({"least_gain": min(run["after"] - run["before"] for run in runs[:5])}))


if __name__ == "__main__":
    main()
