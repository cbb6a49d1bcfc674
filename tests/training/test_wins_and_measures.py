"""What a run on a data set makes of rewards that give no `won`, and of rows that are too long."""

import json

import pytest

import uniopsd
from tests.runs import small_config
from uniopsd import UserError
from uniopsd.evaluation.compare import compare


def graded(response):
    return 0.25 + 0.5 * (len(response) % 2)


def on_rows(tmp_path, method, *prompts, reward=graded, **overrides):
    for name in ("train", "test"):
        rows = [json.dumps({"prompt": f"{prompt} {name}"}) for prompt in ("go bed", *prompts)]
        (tmp_path / f"{name}.jsonl").write_text("\n".join(rows))
    files = {"file": tmp_path / "train.jsonl", "eval_file": tmp_path / "test.jsonl"}
    settings = {"env__id": "uniopsd_envs:Prompts-v0", "env__options": files | {"reward": reward}}
    return small_config(method, **settings | {"num_updates": 1} | overrides)


def test_a_task_without_wins_is_measured_by_its_return_also_after_a_resume(tmp_path):
    for updates in (1, 2):
        config = on_rows(tmp_path, "grpo", "go box", eval__every=1, num_updates=updates)
        summary = uniopsd.train(config, tmp_path / "run")
        run = uniopsd.read_run(tmp_path / "run")
        assert summary["metric"] == run.config.eval.metric == "return"
        assert summary["success"] == 0 and 0.25 <= summary["value"] <= 0.75


def test_so_is_one_that_its_run_never_evaluated(tmp_path):
    workdir = str(tmp_path / "run")
    assert "metric" not in uniopsd.train(on_rows(tmp_path, "grpo", "go box"), workdir)
    assert uniopsd.evaluate(workdir)["metric"] == "return"
    assert compare(f"{workdir}:0", workdir, {}, None)["metric"] == "return"


def test_a_method_that_needs_peers_asks_for_a_threshold(tmp_path):
    with pytest.raises(UserError, match=r"Set env\.win_threshold"):
        uniopsd.train(on_rows(tmp_path, "uniopsd", eval__every=1), tmp_path / "run")
    config = on_rows(tmp_path, "uniopsd", eval__every=1, env__win_threshold=0.1)
    summary = uniopsd.train(config, tmp_path / "run")
    assert summary["success_before"] == summary["success"] == 1 and "metric" not in summary


def test_a_long_row_is_refused_before_anything_is_written_or_else_left_out(tmp_path):
    config = on_rows(tmp_path, "grpo", "go box " * 200)
    for run in (lambda: uniopsd.train(config, tmp_path / "run"), lambda: uniopsd.evaluate(config)):
        with pytest.raises(UserError, match=r"rollout\.skip_long_rows"):
            run()
    assert not (tmp_path / "run").exists()
    config = on_rows(tmp_path, "grpo", "go box " * 200, rollout__skip_long_rows=True)
    uniopsd.train(config, tmp_path / "run")
    assert len({row["task_id"] for row in uniopsd.read_run(tmp_path / "run").rows()}) == 1
    assert uniopsd.evaluate(config)["episodes"] == 1


def by_tokens(completion_ids, prompts, **_):
    """As TRL's rewards are written. It passes over one row."""
    return [
        None if "box" in str(x) else len(ids)
        for x, ids in zip(prompts, completion_ids, strict=True)
    ]


def test_a_reward_gets_the_sampled_ids_and_a_row_that_it_passes_over_enters_no_mean(tmp_path):
    config = on_rows(tmp_path, "grpo", "go box", reward=by_tokens, eval__every=1)
    summary = uniopsd.train(config, tmp_path / "run")
    run = uniopsd.read_run(tmp_path / "run")
    assert len({row["task_id"] for row in run.rows()}) == 1
    assert all(row["reward"] == len(row["response_ids"]) for row in run.rows())
    assert [x["return"] for x in run.outcomes() if "return" in x] == [summary["value"]]


def test_a_misspelt_option_of_the_template_is_refused(tmp_path):
    template = tmp_path / "chat.jinja"
    template.write_text("{% if enable_thinking %}go {% endif %}{{ messages[0].content }}")
    options = {"model__chat_template": str(template), "model__template_options": {"thinking": 1}}
    with pytest.raises(UserError, match="Write 'enable_thinking'"):
        uniopsd.train(small_config(**options), tmp_path / "run")
