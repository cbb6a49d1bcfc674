"""Run folders written by hand, so that every expected number can be worked out."""

import dataclasses
import json
import shutil

import pytest

from tests.viewer import BROWSER_FLAGS
from uniopsd.settings import freeze


def write_lines(path, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


@pytest.fixture
def make_run(tmp_path):
    """`success` lists the evaluations from update 0, and `extra` adds metrics by update."""

    def make(method, seed=0, success=(0.5, 0.6), extra=None, rows=(), name=None, **keys):
        folder = tmp_path / "runs" / (name or f"{method}-{seed}")
        keys = {"method": method, "seed": seed, "num_updates": len(success) - 1} | {
            key.replace("__", "."): value for key, value in keys.items()
        }
        record = {"format_version": 1, **dataclasses.asdict(freeze({}, keys))}
        write_lines(folder / "config.json", [record | {"provenance": {"git_commit": "abc"}}])
        lines = [
            {"update": update}
            | ({} if rate is None else {"eval/success": rate, "eval/episodes": 100})
            | (extra or {}).get(update, {})
            for update, rate in enumerate(success)
        ]
        write_lines(folder / "metrics.jsonl", lines)
        for update in {row["update"] for row in rows}:
            own = [row for row in rows if row["update"] == update]
            write_lines(folder / "rows" / f"{update:06}.jsonl", own)
        return folder

    return make


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs `pip install playwright`")
    names = "chromium", "chromium-browser", "google-chrome"
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs Chromium on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=BROWSER_FLAGS)
