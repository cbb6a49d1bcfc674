"""The grid's configs hold the settings of arXiv 2610.19789, and its sweep covers every cell."""

import json
import re
import shlex

import pytest

from tests.data import ROOT
from uniopsd.cli import main
from uniopsd.settings import load_config

BENCHMARKS = "alfworld", "webshop", "searchqa", "scienceworld"
SETTINGS = {
    "rollout.tasks": (16, 16, 64, 16),
    "optim.minibatch_rows": (256, 64, 256, 64),
    "env.max_turns": (50, 15, 4, 20),
    "env.history_length": (2, 2, 4, 2),
    "rollout.max_prompt_tokens": (2048, 4096, 4096, 4096),
    "credit.invalid_penalty": (0.1, 0.1, 0.01, 0.1),
    "eval.temperature": (0.4, 0.4, 0.0, 0.4),
    "eval.split": ("valid_seen", "test_subset", "test_subset", "test"),
    "teacher.skills": BENCHMARKS,
}


@pytest.mark.parametrize("benchmark", BENCHMARKS)
@pytest.mark.parametrize("method", ["uniopsd", "grpo"])
def test_a_config_has_the_studys_settings(benchmark, method):
    config = load_config(f"{benchmark}_qwen35:{method}")
    for key, values in SETTINGS.items():
        section, name = key.split(".")
        assert getattr(getattr(config, section), name) == values[BENCHMARKS.index(benchmark)], key
    assert (config.num_updates, config.eval.every, config.eval.episodes) == (100, 5, 0)
    assert (config.rollout.group_size, config.rollout.max_response_tokens) == (8, 512)
    assert (config.optim.learning_rate, config.optim.warmup_updates) == (1e-6, 0)
    assert (config.loss.kl, config.loss.average) == (0.01, "row_all")
    assert json.loads(config.model.template_options) == {"enable_thinking": False}


def test_the_documented_sweep_has_each_cell_once_for_each_seed(capsys):
    page = (ROOT / "docs/how-to/grid.md").read_text().replace("\\\n", " ")
    [command] = re.findall("^uniopsd (sweep .*)", page, re.M)
    assert main([*shlex.split(command), "--print"]) == 0
    pattern = r"--config=(\w+)_qwen35 .*seed=(\d) .*name=Qwen/Qwen3\.5-(\w+) "
    runs = re.findall(pattern, capsys.readouterr().out)
    cells = [(b, seed, size) for seed in "012" for b in BENCHMARKS for size in ("2B", "4B", "9B")]
    assert runs == cells
