import re
import subprocess
import sys

import pytest

from tests.data import ROOT
from uniopsd.config import default_config, flatten, shipped_configs
from uniopsd.errors import UserError
from uniopsd.methods.table import find_method
from uniopsd.settings import differences, freeze, load_config


@pytest.mark.parametrize("name", shipped_configs())
def test_shipped_config_loads_by_name_and_by_path(name):
    config = load_config(name)
    assert config == load_config(str(ROOT / "configs" / f"{name}.py"))
    assert find_method(config.method)


@pytest.mark.parametrize("size", ["3b", "7b"])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("alfworld", (16, 128, 50, 2, 2048, 256, 0.01, 0.1, 0.4, 1.0, 0)),
        ("webshop", (16, 128, 15, 2, 4096, 64, 0.01, 0.1, 0.4, 1.0, 0)),
        ("searchqa", (128, 512, 4, 4, 4096, 256, 0.001, 0.01, 0.0, 0.9, 15)),
    ],
)
def test_paper_configs_have_the_papers_settings(name, size, expected):
    c = load_config(f"{name}_{size}")
    assert expected == (
        *(c.rollout.tasks, c.eval.episodes, c.env.max_turns, c.env.history_length),
        *(c.rollout.max_prompt_tokens, c.optim.minibatch_rows, c.loss.kl, c.credit.invalid_penalty),
        *(c.eval.temperature, c.env.anchor_similarity, c.optim.warmup_updates),
    )
    assert c.model.name == f"Qwen/Qwen2.5-{size.upper()}-Instruct"
    assert (c.num_updates, c.rollout.group_size, c.rollout.max_response_tokens) == (150, 8, 512)
    assert (c.optim.learning_rate, c.loss.entropy, c.loss.clip) == (1e-6, 0.001, 0.2)


def test_quickstart_keeps_the_papers_credit_and_temperature():
    config = load_config("quickstart")
    credit = config.credit
    assert (credit.u, credit.beta, credit.kappa, credit.omega) == (0.5, 0.9, 2.33, 1.0)
    assert (credit.lambda_0, credit.decay_updates, credit.epsilon_w) == (0.5, 100, 0.2)
    assert (credit, config.rollout.temperature) == (load_config("alfworld_3b").credit, 1.0)


def test_method_and_overrides():
    config = load_config("quickstart:mine:METHOD", {"credit.fusion": "false", "loss.kl": "1e-3"})
    assert (config.method, config.credit.fusion, config.loss.kl) == ("mine:METHOD", False, 0.001)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("rollout.group_sise", "2", "Did you mean rollout.group_size"),
        ("learning_rate", "1", "optim.learning_rate"),
        ("rollout.tasks", "many", "must be a whole number"),
        ("rollout.tasks", "0", "at least 1"),
        ("credit.beta", "1", "below 1"),
        ("loss.kl", "nan", "must be a number"),
        ("seed", "-1", "at least 0"),
        ("seed", "9" * 400, "below"),
        ("seed", "-" + "9" * 400, "at least 0"),
        ("env.engine", "fast", "auto, native, textworld"),
        ("env.options", "[1]", "JSON object"),
    ],
)
def test_bad_override_names_the_key_and_the_remedy(key, value, message):
    with pytest.raises(UserError, match=re.escape(message)):
        freeze(default_config(), {key: value})


def test_bad_config_files(tmp_path):
    with pytest.raises(UserError, match="one of: ablations/"):
        load_config("quick")
    head = "from uniopsd.config import default_config\ndef get_config():\n c = default_config()\n"
    for body, message in [
        (" c.rollout.task = 3\n return c", "Did you mean rollout.tasks"),
        (" c.rolout.tasks = 3\n return c", "rolout"),
        (" pass", "must define get_config"),
    ]:
        (path := tmp_path / "my config.py").write_text(head + body)
        with pytest.raises(UserError, match=message):
            load_config(str(path))


def test_differences_leave_out_what_changes_no_result():
    changed = load_config("quickstart", {"num_updates": 999, "mesh.fsdp": 2, "credit.u": 0.4})
    assert differences(load_config("quickstart"), changed) == {"credit.u": (0.5, 0.4)}


def test_the_docs_list_the_schema():
    page = (ROOT / "docs/reference/configuration.md").read_text()
    # In a process of its own, since other tests declare environments.
    command = [sys.executable, ROOT / "scripts/config_reference.py"]
    assert page == subprocess.check_output(command, text=True), "Run: make docs"
    assert all(f"`{key}`" in page for key in flatten(freeze({})))


@pytest.mark.parametrize(
    "given", ["q_proj,mlp", "q_proj, mlp", '["q_proj", "mlp"]', ("q_proj", "mlp")]
)
def test_lora_targets_are_a_list_however_it_is_written(given):
    assert freeze({}, {"model.lora_targets": given}).model.lora_target_names == ("q_proj", "mlp")
    assert freeze({}).model.lora_target_names == ()
