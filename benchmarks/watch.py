"""Times `watch` from its start until Chromium shows a run of 150 paper-sized updates.

An update has 4,096 rows, of 467 prompt tokens and 233 response tokens. Every update logs all its
rows, as links to one file. The tokenizer is Qwen2.5's, which `make data` fetches.
"""

import dataclasses
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from tests.data import shared
from tests.viewer import BROWSER_FLAGS
from uniopsd.model.hub.description import load_tokenizer
from uniopsd.records import Episode, Row, Scores, Turn
from uniopsd.settings import load_config
from uniopsd.store.rows import CREDIT_FIELDS, logged_row
from uniopsd.store.run_folder import RunFolder

UPDATES, TASKS, EPISODES, TURNS = 150, 16, 8, 32
PROMPT_TOKENS, RESPONSE_TOKENS = 467, 233


def random_row(rng: np.random.Generator, task: int, number: int, index: int) -> dict:
    prompt, response = (rng.integers(1000, 9000, n) for n in (PROMPT_TOKENS, RESPONSE_TOKENS))
    logprobs, gaps, advantages = rng.normal(size=(3, RESPONSE_TOKENS)).astype(np.float32)
    turn = Turn("", prompt, False, "", " word" * RESPONSE_TOKENS, response, logprobs, "go")
    episode = Episode(str(task), str(task), number, [], turns=[turn] * TURNS, won=number < 4)
    row = Row(episode, index, f"room {index}", 10.0 * episode.won, 10.0 * episode.won)
    credit = {name: rng.random() for name in CREDIT_FIELDS} | {"advantages": advantages.tolist()}
    scores = Scores(logprobs, logprobs, gaps, "A peer's actions. " * 20, prompt)
    return logged_row(UPDATES, row, scores, credit, scores.span, lambda _: " word")


def write_run(folder: RunFolder) -> None:
    for path in (folder.model, folder.rows(1).parent):
        path.mkdir(parents=True)
    load_tokenizer(shared("qwen2.5/tokenizer")).backend_tokenizer.save(str(folder.tokenizer_file))
    record = {"format_version": 1, **dataclasses.asdict(load_config("alfworld_3b"))}
    folder.config_file.write_text(json.dumps(record | {"provenance": {}}))
    lines = [{"update": n, "rollout/success": n / UPDATES} for n in range(UPDATES + 1)]
    folder.metrics_file.write_text("".join(json.dumps(line) + "\n" for line in lines))
    rng = np.random.default_rng(0)
    with folder.rows(UPDATES).open("w") as stream:
        for place in itertools.product(range(TASKS), range(EPISODES), range(TURNS)):
            print(json.dumps(random_row(rng, *place)), file=stream)
    for update in range(1, UPDATES):
        folder.rows(update).hardlink_to(folder.rows(UPDATES))


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary, sync_playwright() as playwright:
        write_run(folder := RunFolder(Path(temporary, "run")))
        chromium = shutil.which("chromium")
        page = playwright.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS).new_page()
        command = [sys.executable, "-m", "uniopsd", "watch", str(folder.path)]
        started = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            try:
                url = json.loads(server.stdout.readline())["url"]
                listening = time.perf_counter()
                page.goto(url)
                page.wait_for_selector("body[aria-busy=false] main .chosen")
                shown = time.perf_counter()
            finally:
                server.terminate()
        figures = {
            "update_megabytes": folder.rows(UPDATES).stat().st_size / 1e6,
            "seconds_to_listen": listening - started,
            "seconds_to_open": shown - listening,
        }
        print(json.dumps({name: round(value, 2) for name, value in figures.items()}))


if __name__ == "__main__":
    main()
