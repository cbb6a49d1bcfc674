"""A worker's memory and start-up time on a million prompts. The target is under 0.5 GB.

python -m benchmarks.million_prompts [--rows=N] [--format=parquet]
"""

import argparse
import concurrent.futures
import itertools
import json
import multiprocessing
import os
import random
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import gymnasium

TARGET_GB = 0.5
EPISODES = 2000
WORDS = "a box holds some pears and we sell half of them to the shop for three coins each".split()  # noqa: SIM905


def problems(count: int) -> Iterator[dict[str, str]]:
    """Rows of about GSM8K's size: 240 characters of question and 290 of solution."""
    generator = random.Random(0)
    for number in range(count):
        question = " ".join(generator.choices(WORDS, k=52))
        solution = " ".join(generator.choices(WORDS, k=62))
        yield {"question": f"{number}: {question}?", "answer": f"{solution}\n#### {number}"}


def write(path: Path, count: int) -> None:
    rows = problems(count)
    if path.suffix == ".jsonl":
        with path.open("w") as stream:
            stream.writelines(json.dumps(row) + "\n" for row in rows)
        return
    import pyarrow.parquet

    schema = pyarrow.schema({"question": pyarrow.string(), "answer": pyarrow.string()})
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        while batch := list(itertools.islice(rows, 50_000)):
            writer.write_table(pyarrow.Table.from_pylist(batch, schema))


def play(path: Path, count: int) -> dict[str, float]:
    """Does what a worker does: makes the environment, and plays tasks from all over the file."""
    start = time.perf_counter()
    reward = "uniopsd_envs.rewards:numeric"
    env = gymnasium.make(
        "uniopsd_envs:Prompts-v0", file=str(path), reward=reward, disable_env_checker=True
    )
    seconds = time.perf_counter() - start
    for number in random.Random(1).choices(range(count), k=EPISODES):
        env.reset(options={"task": str(number + 1)})
        assert env.step(f"It is {number}.")[1] == 1
    return {"start_seconds": round(seconds, 2), "peak_gb": round(peak_bytes() / 1e9, 3)}


def peak_bytes() -> int:
    """Linux's high-water mark of resident memory, which counts shared pages too."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--format", choices=["jsonl", "parquet"], default="jsonl")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["UNIOPSD_CACHE"] = folder
        path = Path(folder, f"problems.{arguments.format}")
        write(path, arguments.rows)
        result: dict[str, object] = {"rows": arguments.rows, "file_gb": path.stat().st_size / 1e9}
        for role in ("first_process", "worker"):  # The first checks and stores the rows.
            context = multiprocessing.get_context("spawn")
            with concurrent.futures.ProcessPoolExecutor(1, context) as process:
                result[role] = process.submit(play, path, arguments.rows).result()
    print(json.dumps(result | {"target_gb": TARGET_GB}))


if __name__ == "__main__":
    main()
