"""Any weights teach, from any context. transformers, on a run's logged rows, judges the gaps."""

import json
import logging
import shutil

import numpy as np
import pytest
import torch
import transformers

import uniopsd
from tests import models, teaching
from tests.faults import outcome, stored, tiny_config
from tests.runs import small_config
from uniopsd.cluster import memory
from uniopsd.env.environment import Environment
from uniopsd.errors import UserError
from uniopsd.imitation.demonstrations import from_expert
from uniopsd.learn.teachers import hindsight_prefix
from uniopsd.methods.table import method_of
from uniopsd.model.hub import description, source
from uniopsd.training import unused_settings
from uniopsd.training.second_model import tokenizer_difference

STUDENT = source.model_folder("builtin:household", weights=True)
TOKENS = 469  # of the student's tokenizer
TEMPLATE = "{% for m in messages %}see {{ m.content }} go\n{% endfor %}"


def save_teacher(folder, scale=1.0):
    """Another family and size than the student, with a padded vocabulary and its own template."""
    model = models.random_model("llama", tied=False, vocab_size=TOKENS + 43, eos_token_id=0)
    with torch.no_grad():
        model.model.norm.weight *= scale
    model.save_pretrained(folder)
    for name in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copy(STUDENT / name, folder)
    (folder / "chat_template.jinja").write_text(TEMPLATE)
    return model


def distilling(teacher, **overrides):
    own = {"teacher__model": str(teacher), "loss__divergence": "reverse_kl", "num_updates": 2}
    own |= {"checkpoint__every": 1, "eval__every": 2, "eval__teacher_kl": True}
    return tiny_config(method="opd", **own | {"eval__responses": 10} | overrides)


@pytest.fixture(scope="module")
def distilled(tmp_path_factory):
    """The teacher as transformers has it, its folder, and a run that it taught."""
    root = tmp_path_factory.mktemp("distilled")
    teacher = save_teacher(root / "teacher")
    uniopsd.train(distilling(root / "teacher"), root / "run")
    return teacher, root / "teacher", root / "run"


@pytest.fixture(scope="module")
def student():
    return transformers.AutoModelForCausalLM.from_pretrained(STUDENT)


def logprobs(model, prompt_ids, row):
    found = models.torch_logprobs(model, prompt_ids, row["response_ids"], real_tokens=TOKENS)
    return found.detach().numpy()


def test_a_second_model_reads_every_row_through_its_own_template(distilled, student):
    teacher, _, workdir = distilled
    tokenizer = description.load_tokenizer(STUDENT)
    rows = uniopsd.read_run(workdir).rows(1)
    for row in rows:
        prompt = tokenizer.decode(row["prompt_ids"]).removesuffix("\n")
        assert tokenizer.decode(row["teacher_prompt_ids"]) == f"see {prompt} go\n"
    for row in rows[::5]:
        own = logprobs(student, row["prompt_ids"], row)
        expected = logprobs(teacher, row["teacher_prompt_ids"], row) - own
        np.testing.assert_allclose(row["gaps"], expected, atol=1e-4)


def test_the_kl_to_the_teacher_falls_and_is_a_lower_bound_of_the_whole(distilled, student):
    teacher, _, workdir = distilled
    run = uniopsd.read_run(workdir)
    before, after = run.series("eval/teacher_kl").values()
    whole = []
    for row in run.rows(1):  # Other samples than the evaluation's, of the same ten tasks.
        ours, theirs = (
            models.torch_distribution(model, row[ids], row["response_ids"], real_tokens=TOKENS)
            for model, ids in ((student, "prompt_ids"), (teacher, "teacher_prompt_ids"))
        )
        whole += (ours.exp() * (ours - theirs)).sum(-1).tolist()
    assert 0 < after < before < np.mean(whole)


def test_a_run_resumes_with_its_teacher_alone_and_is_used_without_it(distilled, tmp_path):
    _, teacher, unbroken = distilled
    workdir = shutil.copytree(unbroken, tmp_path / "run")
    shutil.rmtree(workdir / "checkpoints/2")
    kept = teacher.rename(tmp_path / "kept")
    try:
        assert uniopsd.evaluate(workdir)["episodes"] == 10
        uniopsd.export(workdir, tmp_path / "exported")
        with pytest.raises(UserError, match=r"teacher\.model=.*There is no model at"):
            uniopsd.train(distilling(teacher), workdir)
        save_teacher(teacher, scale=1.02)
        with pytest.raises(UserError, match=r"not the teacher that this run had.*its weights\."):
            uniopsd.train(distilling(teacher), workdir)
    finally:
        shutil.rmtree(teacher, ignore_errors=True)
        kept.rename(teacher)
    uniopsd.train(distilling(teacher), workdir)
    assert outcome(workdir) == outcome(unbroken)


def test_a_run_that_teaches_is_held_to_the_step_that_it_had(distilled, student, tmp_path):
    teacher = shutil.copytree(distilled[2], tmp_path / "teacher")
    later = (teacher / "checkpoints/2").rename(tmp_path / "later")
    (teacher / "checkpoints/1").rename(tmp_path / "unused")

    def train(updates):
        own = {"teacher__model": str(teacher), "num_updates": updates, "eval__every": 0}
        uniopsd.train(tiny_config(method="opd", **own), tmp_path / "run")

    train(1)
    later.rename(teacher / "checkpoints/2")
    train(2)
    run = uniopsd.read_run(tmp_path / "run")
    assert run.provenance["teacher"]["step"] == 0
    row = run.rows(2)[0]
    expected = logprobs(student, row["prompt_ids"], row)
    np.testing.assert_allclose(np.add(row["logprobs"], row["gaps"]), expected, atol=1e-4)


def test_another_tokenizer_is_refused_by_name_and_leaves_nothing(distilled, tmp_path):
    teacher = shutil.copytree(distilled[1], tmp_path / "teacher")
    content = json.loads((teacher / "tokenizer.json").read_text())
    vocab = content["model"]["vocab"]
    vocab["a"], vocab["b"] = vocab["b"], vocab["a"]
    (teacher / "tokenizer.json").write_text(json.dumps(content))
    with pytest.raises(UserError, match=rf"{teacher}: Its tokenizer is not that of builtin:.*'a'"):
        uniopsd.train(distilling(teacher), tmp_path / "run")
    assert not (tmp_path / "run").exists()

    vocab["a"], vocab["b"] = vocab["b"], vocab["a"]
    del content["model"]["merges"][-1]
    (teacher / "tokenizer.json").write_text(json.dumps(content))
    ours, theirs = map(description.load_tokenizer, (STUDENT, teacher))
    assert "splits a text" in tokenizer_difference(ours, theirs)
    theirs.add_tokens(["<new>"])
    assert "470 tokens" in tokenizer_difference(ours, theirs)


def test_the_memory_check_counts_the_teacher(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda spec: 30 * 10**9)
    # 7.6 billion parameters in float32 are 30.5 GB.
    with pytest.raises(UserError, match=r"of which the teacher takes 30\.5"):
        uniopsd.train(distilling("Qwen/Qwen2.5-7B-Instruct"), tmp_path / "run")


def test_a_moving_average_teaches_and_resumes(tmp_path):
    def train(workdir, updates):
        own = {"teacher__model": "average", "teacher__average_decay": 0.75, "eval__every": 0}
        own |= {"num_updates": updates, "checkpoint__every": 1, "checkpoint__keep": 3}
        uniopsd.train(tiny_config(method="opd", **own), workdir)

    train(tmp_path / "whole", 3)
    weights = [stored(tmp_path / "whole", step)["embed"] for step in range(3)]
    expected = 0.75 * (0.75 * weights[0] + 0.25 * weights[1]) + 0.25 * weights[2]
    found = stored(tmp_path / "whole", 3, "stale_teacher")["embed"]
    np.testing.assert_allclose(found, expected, atol=2e-7)
    shutil.copytree(tmp_path / "whole", tmp_path / "resumed")
    shutil.rmtree(tmp_path / "resumed/checkpoints/3")
    train(tmp_path / "resumed", 3)
    assert outcome(tmp_path / "resumed") == outcome(tmp_path / "whole")


def test_a_retired_teacher_scores_nothing_also_after_a_resume(tmp_path):
    own = {"teacher__model": "start", "teacher__own_score": 1e-6, "teacher__retire_block": 1}
    # With `none`, the distance is 0 in update 1, and rises as the student leaves its start.
    own |= {"teacher__context": "none", "eval__every": 1, "checkpoint__every": 1}
    for workdir, updates in (("whole", 4), ("resumed", 3), ("resumed", 4)):
        config = tiny_config(method="retire_opd", num_updates=updates, **own)
        uniopsd.train(config, tmp_path / workdir)
    last = uniopsd.read_run(tmp_path / "whole").metrics[-1]
    assert (last["teacher/retired"], last["teacher/coverage"], last["loss/auxiliary"]) == (1, 0, 0)
    assert outcome(tmp_path / "resumed") == outcome(tmp_path / "whole")


def secret_rows(workdir, method, **overrides):
    own = {"env__id": teaching.ID, "num_updates": 1, "eval__every": 0}
    uniopsd.train(tiny_config(method=method, **own | overrides), workdir)
    return uniopsd.read_run(workdir).rows()


def test_privileged_text_reaches_the_teacher_alone_or_is_pointed_out(tmp_path, caplog):
    rows = secret_rows(tmp_path / "read", "rlsd", teacher__context="privileged")
    assert "no teacher reads" not in caplog.text
    unread = secret_rows(tmp_path / "unread", "uniopsd")
    assert caplog.text.count("privileged text, which no teacher reads") == 1
    tokenizer = description.load_tokenizer(STUDENT)
    assert {row["turn"] for row in rows} == {0, 1, 2}
    for row, same in zip(rows, unread, strict=True):
        secret = f"[Privileged Information]\nsecret {row['task_id']}\n\n"
        assert row["teacher_prefix"] == (secret if row["turn"] < 2 else None)
        assert row["prompt_ids"] == same["prompt_ids"]
        assert "secret" not in tokenizer.decode(row["prompt_ids"])


def test_a_context_function_sees_the_future_and_may_give_several(tmp_path, student):
    own = {"teacher__context": teaching.two_views, "rollout__workers": 1}
    rows = secret_rows(tmp_path, "opd", **own)
    assert "tests.teaching" in uniopsd.read_run(tmp_path).provenance["code"]
    for row in rows:
        assert row["teacher_prefix"] == f"{row['turn']} wrong {row['turn'] + 1} the end\n"
    for row in rows[::5]:
        prompts = row["teacher_prompt_ids"], *row["further_teacher_prompt_ids"]
        mean = np.mean([logprobs(student, ids, row) for ids in prompts], 0)
        np.testing.assert_allclose(row["gaps"], mean - row["logprobs"], atol=1e-4)


@pytest.mark.parametrize(
    ("method", "given", "said"),
    [
        ("grpo", {"teacher__model": "start", "teacher__context": "none"}, "and grpo ignores"),
        ("gigpo", {"teacher__context": "peer"}, "context is set to 'peer', and gigpo ignores"),
        ("grpo", {"teacher__place": "user"}, "teacher.place is set"),
        ("sdar", {"teacher__top_k": 8}, "teacher.top_k is set"),
        ("sdar", {"teacher__average_decay": 0.5}, "teacher.average_decay is set"),
        ("sdar", {"eval__teacher_kl": True}, "eval.teacher_kl is set"),
        ("sdar", {"teacher__context": "none"}, "every gap is 0"),
        ("retire_opd", {}, "steered by evaluations"),
        ("sdar", {"teacher__model": "stale", "teacher__refresh_every": 2}, ""),
        ("adrs", {"teacher__context": "peer", "teacher__place": "user"}, ""),
        ("pcsd", {"teacher__context": "peer"}, ""),
        ("opd", {"teacher__model": "other", "loss__divergence": "forward_kl"}, ""),
    ],
)
def test_what_has_no_effect_is_said(method, given, said, caplog):
    config = small_config(method, **given)
    with caplog.at_level(logging.WARNING):
        unused_settings.point_out_ignored(config, method_of(config))
        unused_settings.point_out_idle_teacher(config, method_of(config))
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize(
    ("method", "weight", "learns"),
    [("opd", {}, False), ("opd", {"credit__reward_weight": 1}, True), ("agentopsd", {}, True)],
)
def test_whether_a_method_learns_from_returns(method, weight, learns):
    config = small_config(method, **weight)
    assert unused_settings.learns_from_returns(method_of(config), config) == learns


def test_a_warm_start_shows_the_runs_context():
    def contexts(name):
        own = {"imitate__episodes": 8, "imitate__hindsight_share": 1, "teacher__context": name}
        config = small_config(**own)
        return {shown.prefix for shown in from_expert(config, Environment(config.env))} - {""}

    heading = hindsight_prefix([]).partition("\n")[0]
    assert {text.partition("\n")[0] for text in contexts("auto")} == {heading}
    assert {text.partition("\n")[0] for text in contexts("skills")} == {
        "[Privileged Skill Information]"
    }
    assert not contexts("none")


def test_a_teacher_that_ends_its_turn_with_another_token_is_refused(tmp_path):
    """It lists the student's end token too, as Qwen's chat models list that of their base."""
    save_teacher(teacher := tmp_path / "teacher")
    tokenizer = description.load_tokenizer(STUDENT)
    (teacher / "generation_config.json").write_text(
        json.dumps({"eos_token_id": [0, tokenizer.convert_tokens_to_ids("go")]})
    )
    (teacher / "chat_template.jinja").write_text(TEMPLATE.replace(" go", "\ngo"))
    with pytest.raises(UserError, match=r"never to stop\. Set rollout\.stop=go"):
        uniopsd.train(distilling(teacher), tmp_path / "run")


def test_a_teacher_that_opens_a_thought_where_the_student_does_not_is_refused(tmp_path):
    save_teacher(teacher := tmp_path / "teacher")
    thinking = TEMPLATE + "{% if add_generation_prompt %}<think>{% endif %}"
    (teacher / "chat_template.jinja").write_text(thinking)
    with pytest.raises(UserError, match="begins a response with '<think>'"):
        uniopsd.train(distilling(teacher), tmp_path / "run")
