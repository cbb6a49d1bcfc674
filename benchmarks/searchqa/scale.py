"""Index building at one and ten times the sample corpus, and a worker's memory at full size."""

import collections
import concurrent.futures
import gzip
import json
import multiprocessing
import os
import tempfile
import time
from pathlib import Path

from tests.data import DATA
from uniopsd.files import read_records
from uniopsd_envs.searchqa.corpus import read_passages
from uniopsd_envs.searchqa.env import SearchQAEnv

SAMPLE = DATA / "searchqa"
WIKIPEDIA_PASSAGES, TRAIN_QUESTIONS, EPISODES = 21_015_324, 169_615, 1024


def write_corpus(folder, copies):
    """Each copy renames the words that occur once, so the vocabulary grows as in real text."""
    passages = [text.split(" ") for text in read_passages(SAMPLE / "corpus.jsonl.gz")]
    counts = collections.Counter(word for words in passages for word in words)
    with gzip.open(folder / "corpus.jsonl.gz", "wt", compresslevel=1) as stream:
        for copy in range(copies):
            renamed = {word: "q" * copy + word for word, count in counts.items() if count == 1}
            for words in passages:
                print(
                    json.dumps({"contents": " ".join(map(renamed.get, words, words))}), file=stream
                )


def write_questions(folder):
    sample = [record.data for record in read_records(SAMPLE / "hotpotqa/train.jsonl")]
    (folder / "nq").mkdir()
    with (folder / "nq/train.jsonl").open("w") as stream:
        for number in range(TRAIN_QUESTIONS):
            print(json.dumps(sample[number % len(sample)] | {"id": number}), file=stream)


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) // 1024


def build(folder):
    start = time.process_time()
    passages = SearchQAEnv(str(folder)).describe()["passages"]
    seconds = time.process_time() - start
    size = sum(path.stat().st_size for path in (folder / "cache").rglob("*"))
    return {
        "passages": passages,
        "build_cpu_seconds": round(seconds, 1),
        "build_peak_mb": megabytes("VmHWM"),
        "disk_mb": size // 2**20,
    }


def list_tasks(folder):
    start = time.process_time()
    SearchQAEnv(str(folder)).tasks("train")
    return {"first_tasks_cpu_seconds": round(time.process_time() - start, 1)}


def work(folder):
    envs = [SearchQAEnv(str(folder)) for _ in range(EPISODES)]
    questions = [env.reset(seed=seed)[1]["anchor"] for seed, env in enumerate(envs)]
    start = time.process_time()
    for env, question in zip(envs, questions, strict=True):
        env.step(f"<search>{question}</search>")
    milliseconds = 1000 * (time.process_time() - start) / len(set(questions))
    return {"search_cpu_ms": round(milliseconds, 2), "worker_private_mb": megabytes("RssAnon")}


def in_new_process(function, folder):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, folder).result()


def measure(copies):
    with tempfile.TemporaryDirectory() as name:
        folder, result = Path(name), {}
        os.environ["UNIOPSD_CACHE"] = str(folder / "cache")
        write_corpus(folder, copies)
        write_questions(folder)
        for stage in (build, list_tasks, work):
            result |= in_new_process(stage, folder)
        return result


def main():
    small, large = measure(1), measure(10)
    factor = WIKIPEDIA_PASSAGES / large["passages"]
    estimate = {
        "build_cpu_minutes": round(factor * large["build_cpu_seconds"] / 60),
        "disk_gb": round(factor * large["disk_mb"] / 1024),
        "search_cpu_ms": round(factor * large["search_cpu_ms"]),
    }
    print(json.dumps({"1x": small, "10x": large, "linear_estimate_21m": estimate}))


if __name__ == "__main__":
    main()
