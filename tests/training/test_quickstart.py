"""The whole path on the packaged model: hindsight, gaps, credit, export and learning."""

import json

import numpy as np
import pytest
import torch
import transformers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import uniopsd
from tests.models import torch_logprobs
from tests.runs import read_lines, small_config
from uniopsd.credit import rules
from uniopsd.imitation.warm_start import imitate
from uniopsd.learn import teachers
from uniopsd.model.hub.source import model_folder
from uniopsd.store.checkpoints import open_run
from uniopsd.store.export import export
from uniopsd.tools.recredit import credit_files

CREDIT_FIELDS = (
    "episode_credit outcome_credit hindsight_credit outcome_weight fused_credit advantages"
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("run")
    config = small_config(num_updates=3, checkpoint__every=1, checkpoint__keep=3, credit__kappa=0)
    uniopsd.train(config, workdir)
    return workdir


def exported(run, step, folder):
    export(open_run(run, step), folder)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    return model, transformers.AutoTokenizer.from_pretrained(folder)


@pytest.mark.parametrize("update", [1, 3])
def test_only_failed_rows_are_taught_and_their_gaps_are_transformers(run, tmp_path, update):
    model, tokenizer = exported(run, update - 1, tmp_path / "model")
    rows = read_lines(run / f"rows/{update:06}.jsonl")
    assert 0 < sum(row["teacher_prompt_ids"] is not None for row in rows) < len(rows)
    for row in rows:
        wins = [x for x in rows if x["task"] == row["task"] and x["won"]]
        with torch.no_grad():
            student = torch_logprobs(model, row["prompt_ids"], row["response_ids"])
        np.testing.assert_allclose(row["logprobs"], student, atol=1e-4)
        if row["won"] or not wins:
            assert row["teacher_prompt_ids"] is None and not any(row["gaps"])
            continue
        actions = [x["action"] for x in wins if x["episode"] == wins[0]["episode"]]
        prefix = (
            "[Privileged Hindsight Information]\nAnother attempt at this exact task succeeded. "
            "Its action sequence was:\n"
            + "".join(f"{n + 1}. {action}\n" for n, action in enumerate(actions))
            + "\n"
        )
        ids = tokenizer.encode(prefix + tokenizer.decode(row["prompt_ids"]))
        assert row["teacher_prompt_ids"] == ids
        with torch.no_grad():
            teacher = torch_logprobs(model, ids, row["response_ids"])
        np.testing.assert_allclose(row["gaps"], teacher - student, atol=2e-4)


def test_the_controller_reaches_the_next_update(run):
    _, first, second, third = read_lines(run / "metrics.jsonl")
    average = 0.9 * first["credit/correlation"] + 0.1 * second["credit/correlation"]
    assert second["credit/rho_average"] == pytest.approx(average, abs=1e-6)
    assert [line["credit/rho_used"] for line in (first, second, third)] == pytest.approx(
        [0, max(first["credit/correlation"], 0), max(average, 0)], abs=1e-6
    )


def test_the_credit_command_reproduces_the_logged_credit(run):
    logged = [row for path in sorted(run.glob("rows/*")) for row in read_lines(path)]
    for row, again in zip(logged, credit_files([str(run)], {}), strict=True):
        for field in CREDIT_FIELDS.split():
            np.testing.assert_allclose(again[field], row[field], atol=1e-4)


def test_tensorboard_shows_the_metrics(run):
    events = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("rollout/success")
    lines = read_lines(run / "metrics.jsonl")[1:]
    assert [(x.step, x.value) for x in events] == [
        (x["update"], x["rollout/success"]) for x in lines
    ]


def test_a_checkpoint_loads_as_a_policy(run):
    prompt = "bring KEY to SOFA seen desk see key holding nothing at desk"
    assert uniopsd.load_policy(run).respond([prompt]) == ["take key"]


def test_the_packaged_model_is_small_and_pads_nothing():
    folder = model_folder("builtin:household", weights=True)
    assert sum(path.stat().st_size for path in folder.iterdir()) < 2e6
    config = json.loads((folder / "config.json").read_text())
    assert config["vocab_size"] == len(transformers.AutoTokenizer.from_pretrained(folder))
    assert config["num_key_value_heads"] % 2 == 0


def flipped(evidence, config):
    credit = rules.uniopsd(evidence, config)
    return credit._replace(advantages=-credit.advantages)


FLIPPED = uniopsd.Method(teachers.peer, flipped)


def test_it_learns_and_unlearns_when_the_advantage_is_flipped(tmp_path):
    def gain(method):
        overrides = {"num_updates": 15, "eval.every": 15, "batch.sizes": 1, "log.rows_every": 0}
        summary = uniopsd.train(
            uniopsd.load_config(f"quickstart:{method}", overrides), tmp_path / method[-7:]
        )
        return summary["success"] - summary["success_before"]

    assert gain("uniopsd") > 0.05
    assert gain(f"{__name__}:FLIPPED") < -0.05


def test_bfloat16_stays_close_to_float32(run, tmp_path):
    uniopsd.train(small_config(num_updates=1, model__dtype="bfloat16"), tmp_path)
    exact, rounded = (read_lines(x / "rows/000001.jsonl") for x in (run, tmp_path))
    same = [
        (a, b)
        for a, b in zip(exact, rounded, strict=False)
        if a["response_ids"] == b["response_ids"]
    ]
    same = [(a, b) for a, b in same if a["prompt_ids"] == b["prompt_ids"]]
    errors = np.concatenate([np.subtract(a["logprobs"], b["logprobs"]) for a, b in same])
    assert len(same) > 20 and 0 < np.abs(errors).mean() < 0.02


@pytest.mark.parametrize("lora_rank", [0, 4])
def test_imitating_a_file_teaches_its_actions(tmp_path, lora_rank):
    episodes = [{"task": n, "actions": ["go sofa", "go bed"]} for n in range(20)]
    (path := tmp_path / "episodes.json").write_text(json.dumps(episodes))
    sizes = {"imitate__scratch_layers": 0, "imitate__steps": 80, "imitate__learning_rate": 2e-3}
    config = small_config(model__lora_rank=lora_rank, **sizes)
    summary = imitate(config, tmp_path / "out", str(path))
    assert summary["rows"] == 40
    model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "out")
    prompt = tokenizer.encode("bring KEY to BOX seen see holding nothing at door\n")
    assert torch_logprobs(model, prompt, tokenizer.encode("go sofa")).sum().exp() > 0.8


def test_a_new_model_learns_from_the_expert(tmp_path):
    config = small_config(imitate__episodes=50, imitate__steps=60)
    summary = imitate(config, tmp_path / "out")
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "out")
    assert summary["first_loss"] == pytest.approx(np.log(len(tokenizer)), abs=0.7)
    assert summary["loss"] < summary["first_loss"] / 2
    assert tokenizer.tokenize(" Hindsight") == ["ĠHindsight"]
