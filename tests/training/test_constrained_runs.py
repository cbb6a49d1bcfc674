"""Constrained runs, warm starts and held-out tasks, from the command to the files."""

import json

import gymnasium
import numpy as np
import pytest
import scipy.stats
import torch
import transformers

from tests import lottery
from tests.data import shared, unpacked
from tests.faults import outcome, tiny_config, tiny_flags
from tests.runs import printed, read_lines
from uniopsd import UserError, load_config, train
from uniopsd.config import EnvConfig
from uniopsd.env.environment import Environment
from uniopsd.model.hub.source import model_folder

CONSTRAINED = {"rollout__constrain": True, "num_updates": 2, "optim__minibatch_rows": 64}
WARM = {"imitate__first": True, "imitate__scratch_layers": 0, "imitate__steps": 3}
WARM |= {
    "imitate__episodes": 12,
    "imitate__hindsight_share": 0,
    "env__held_out": 4,
    "eval__final_split": "held_out",
}


class Corridor(lottery.Lottery):
    """Lists what `options` say: one action, none, or a long one."""

    def __init__(self, listed):
        super().__init__()
        self.listed = listed

    def _observe(self):
        prompt, info = super()._observe()
        return prompt, info | {"admissible": self.listed}


gymnasium.register("Corridor-v0", Corridor)


def corridor(listed, **overrides):
    options = json.dumps({"listed": listed})
    where = {"env__id": f"{__name__}:Corridor-v0", "env__options": options, "eval__every": 0}
    return tiny_config(**CONSTRAINED | where | overrides)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("constrained")
    train(tiny_config(**CONSTRAINED, rollout__workers=1), workdir)
    return workdir


def test_logged_rows_recompute_in_transformers(run):
    folder = model_folder("builtin:household", weights=True)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)

    def logprobs(prompt, response, masks):
        logits = model(torch.tensor([prompt + response])).logits[0, len(prompt) - 1 :].detach()
        rows = zip(logits, response, masks, strict=False)
        return np.array([row[token] - row[mask].logsumexp(0) for row, token, mask in rows])

    rows = read_lines(run / "rows/000001.jsonl")
    assert any(row["teacher_prompt_ids"] for row in rows)
    for row in rows:
        ids, forced = row["response_ids"], np.array(row["forced"])
        assert row["action"] in row["admissible"]
        whole = [[*tokenizer.encode(x), tokenizer.eos_token_id] for x in row["admissible"]]
        masks = [sorted({x[i] for x in whole if x[:i] == ids[:i]}) for i in range(len(ids))]
        assert row["allowed_ids"] == masks and row["forced"] == [len(x) == 1 for x in masks]
        student = logprobs(row["prompt_ids"], ids, masks)
        teacher = logprobs(row["teacher_prompt_ids"] or row["prompt_ids"], ids, masks)
        np.testing.assert_allclose(row["logprobs"], student, atol=2e-5)
        np.testing.assert_allclose(row["gaps"], teacher - student, atol=4e-5)
        assert not np.array([row["logprobs"], row["gaps"], row["advantages"]])[:, forced].any()


def test_the_first_step_has_ratio_one_and_averages_over_free_tokens(run):
    line, rows = read_lines(run / "metrics.jsonl")[1], read_lines(run / "rows/000001.jsonl")
    free = np.concatenate([np.array(x["advantages"])[~np.array(x["forced"])] for x in rows])
    assert line["optim/steps"] == 1 and line["rollout/constrained"] == 1
    assert abs(line["loss/behaviour_kl"]) < 1e-6 and line["loss/kl"] < 1e-9
    assert line["loss/policy"] == pytest.approx(-free.mean(), abs=1e-4)
    assert line["rollout/forced_tokens"] == line["rollout/response_tokens"] - len(free)


def test_credit_evaluate_and_audit_agree_with_the_run(run, capsys):
    rows = [row for path in sorted(run.glob("rows/*")) for row in read_lines(path)]
    for ours, logged in zip(printed(capsys, "credit", run), rows, strict=True):
        assert ours["advantages"] == pytest.approx(logged["advantages"], abs=1e-5)
    (evaluated,) = printed(capsys, "evaluate", f"--workdir={run}")
    assert evaluated["success"] == read_lines(run / "metrics.jsonl")[-1]["eval/success"]
    (audited,) = printed(capsys, "audit", f"--workdir={run}", "--tasks=4", "--rows=12")
    assert audited["all_rows"]["rows"] == 12


def test_a_run_without_any_choice_takes_no_step_and_says_so(tmp_path, caplog):
    train(corridor(["go bed"]), tmp_path)
    line = read_lines(tmp_path / "metrics.jsonl")[1]
    assert (line["optim/steps"], line["rollout/uniform_groups"]) == (0, 1)
    assert all(all(row["forced"]) for row in read_lines(tmp_path / "rows/000001.jsonl"))
    assert "Update 1 had no group with differing returns" in caplog.text


@pytest.mark.parametrize(
    "listed, message",
    [
        (None, "Corridor-v0' lists no `admissible` actions"),
        ([], "Corridor-v0' lists no `admissible` actions"),
        (["go bed", "go bed and go sink and go sofa"], "'go bed and go sink and go sofa' takes"),
    ],
)
def test_what_cannot_be_constrained_is_refused_by_name(tmp_path, listed, message):
    with pytest.raises(UserError, match=message):
        train(corridor(listed), tmp_path)


@pytest.mark.parametrize("name", ["alfworld", "webshop"])
def test_the_benchmarks_run_constrained(tmp_path, name):
    data = unpacked(name) if name == "alfworld" else shared(name)
    settings = {"env.data_dir": str(data), "rollout.constrain": True, "num_updates": 1}
    settings |= {"rollout.max_response_tokens": 80, "eval.every": 0, "env.max_turns": 2}
    train(load_config(f"{name}_tiny", settings), tmp_path)
    for row in read_lines(tmp_path / "rows/000001.jsonl"):
        if name == "webshop":  # This model never gets beyond the search page, which is free text.
            assert "forced" not in row
        else:
            assert row["valid"] and row["action"] in row["admissible"] and row["forced"][0]


def test_webshop_is_free_only_where_it_offers_a_search():
    shop = Environment(EnvConfig("uniopsd_envs:WebShop-v0", str(shared("webshop"))), True)
    assert shop.reset("0").choices is None
    results = shop.step(shop.response_for("search[shirt]"))
    assert results.choices == [f"<think></think><action>{x}</action>" for x in results.admissible]


def test_held_out_tasks_are_fixed_and_leave_training():
    def tasks(split, count):
        return Environment(EnvConfig("uniopsd_envs:Household-v0", held_out=count)).tasks(split)

    held, rest = tasks("held_out", 500), tasks("train", 500)
    assert len(held) == 500 and sorted(held + rest) == sorted(tasks("train", 0))
    assert set(tasks("held_out", 100)) < set(held) and tasks("test", 500) == tasks("test", 0)
    with pytest.raises(UserError, match="leaves none of the 20000 tasks"):
        tasks("train", 20000)


def test_train_warm_starts_first_and_keeps_held_out_tasks_from_it(tmp_path, capsys, monkeypatch):
    warm, separate, played, reset = tmp_path / "warm", tmp_path / "two", [], Environment.reset
    (summary,) = printed(capsys, "train", *tiny_flags(warm, **CONSTRAINED | WARM))
    held = json.loads((warm / "outcomes/000000-held_out.json").read_text())["won"]
    after = json.loads((warm / "outcomes/000002-held_out.json").read_text())["won"]
    changes = [after[task] - held[task] for task in held]
    gain, lines = summary["gains"]["held_out"], read_lines(warm / "metrics.jsonl")
    assert [line.get("eval_final/episodes") for line in lines] == [4, None, 4]
    assert gain["gain"] == lines[2]["eval_final/success"] - lines[0]["eval_final/success"]
    margin = scipy.stats.t.ppf(0.975, 3) * scipy.stats.sem(changes)
    if not any(changes):  # The share of tasks that could change, yet miss four times in 1 of 40.
        margin = 1 - 0.025 ** (1 / 4)
    assert gain["low"] == pytest.approx(max(np.mean(changes) - margin, -1))

    # The same as `imitate` and then `train`, and neither plays a held-out task.
    monkeypatch.setattr(Environment, "reset", lambda *x: played.append(x[1]) or reset(*x))
    flags = tiny_flags(separate, **CONSTRAINED | WARM | {"imitate__first": False})
    printed(capsys, "imitate", *flags[:-1], f"--out={tmp_path / 'model'}")
    printed(
        capsys,
        "train",
        *flags,
        f"--config.model.name={tmp_path / 'model'}",
        "--config.eval.every=0",
    )
    assert len(set(played)) == 6 and not set(played) & set(held)
    assert outcome(separate)["arrays"] == outcome(warm)["arrays"]

    with pytest.raises(UserError, match=r"imitate\.steps was 3, now 4"):
        train(tiny_config(**CONSTRAINED | WARM | {"imitate__steps": 4}), warm)
    monkeypatch.setattr("uniopsd.training.start.imitate", None)
    assert train(tiny_config(**CONSTRAINED | WARM | {"num_updates": 3}), warm)["updates"] == 3
