"""Every method through the one training loop, and the examples in the docs."""

import itertools
import re
import shutil
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from tests.data import ROOT
from tests.runs import read_lines, small_config
from uniopsd.errors import UserError
from uniopsd.files import Record
from uniopsd.methods.table import METHODS, find_method
from uniopsd.store.run_folder import RunFolder
from uniopsd.tools.recredit import credit_rows
from uniopsd.training.start import open_trainer

SKILLS = "[Privileged Skill Information]\n"
UNTAUGHT = "gigpo", "grpo", "skill_grpo", "hgpo", "graphgpo", "rloo", "dapo", "gspo", "dr_grpo"


SETTINGS = {
    "skill_grpo": {"eval__every": 2},
    "adrs": {"credit__window_start": 1, "loss__window_entropy": 0},
    "opd": {"teacher__context": "skills"},
    "retire_opd": {"teacher__model": "builtin:household"},
}


def settings_of(name):
    return {"checkpoint__every": 1} | SETTINGS.get(name, {})


def two_updates(method, path, **overrides):
    folder = RunFolder(path)
    with open_trainer(small_config(method, **overrides), folder) as trainer:
        trainer.run()
    rows = [row for file in folder.row_files() for row in read_lines(file)]
    return SimpleNamespace(
        setup=trainer.setup,
        state=trainer.state,
        rows=rows,
        metrics=folder.metrics(),
        path=path,
    )


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return {
        name: two_updates(name, tmp_path_factory.mktemp(name), **settings_of(name))
        for name in METHODS
    }


def example(page):
    return re.search(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def test_no_two_of_the_26_methods_have_the_same_weights(runs):
    assert len(runs) == 26
    weights = {name: jax.device_get(run.state.policy_weights) for name, run in runs.items()}
    for (name, first), (other, second) in itertools.combinations(weights.items(), 2):
        assert max(np.abs(first[k] - second[k]).max() for k in first) > 1e-5, (name, other)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_resumes_exactly(runs, name, tmp_path):
    unbroken = runs[name]
    workdir = shutil.copytree(unbroken.path, tmp_path / "run")
    shutil.rmtree(workdir / "checkpoints/2")
    resumed = two_updates(name, workdir, **settings_of(name))
    assert (
        resumed.rows == unbroken.rows and resumed.state.method_state == unbroken.state.method_state
    )
    np.testing.assert_equal(*(jax.device_get(run.state.learner) for run in (resumed, unbroken)))


def test_methods_with_a_plain_prompt_start_from_the_same_episodes(runs):
    def first_update(name):
        return [(x["task"], x["response_ids"]) for x in runs[name].rows if x["update"] == 1]

    differing = [name for name in runs if first_update(name) != first_update("grpo")]
    assert set(differing) - {"dapo"} == {"skill_grpo"}


def test_dapo_counts_all_that_it_played_and_learns_from_groups_with_signal(runs):
    for line in runs["dapo"].metrics[1:]:
        rows = [row for row in runs["dapo"].rows if row["update"] == line["update"]]
        assert len({(row["task"], row["won"]) for row in rows}) == 2 * 4
    assert sum(line["rollout/episodes"] for line in runs["dapo"].metrics[1:]) > 2 * 16


@pytest.mark.parametrize("name", ["agentopsd", "hgpo", "graphgpo", "opd", "ocsd"])
def test_logged_rows_give_the_same_credit_again(runs, name):
    rows = runs[name].rows
    again = credit_rows([Record(row, "") for row in rows], runs[name].setup.config)
    for ours, theirs in zip(rows, again, strict=True):
        assert ours["advantages"] == pytest.approx(theirs["advantages"], abs=1e-5)


def test_a_placebo_with_one_task_an_update_resumes_with_its_strangers(tmp_path):
    for updates in (1, 2, 3, 4):
        run = two_updates(
            "placebo", tmp_path, num_updates=updates, rollout__tasks=1, rollout__group_size=16
        )
    taught, possible = (
        [x[f"teacher/{y}"] for x in run.metrics[1:]] for y in ("coverage", "peer_coverage")
    )
    assert taught[0] == 0 and taught[1:] == possible[1:] and any(taught)


def test_untaught_rows_are_not_scored_and_have_exactly_zero_gaps(runs):
    for name, run in runs.items():
        taught = [row["teacher_prompt_ids"] is not None for row in run.rows]
        assert not any(any(x["gaps"]) for x in run.rows if x["teacher_prompt_ids"] is None)
        assert any(taught) == (name not in UNTAUGHT)
        some_rows = "uniopsd", "invvar", "frozen_rho", "placebo", "stepopsd", "ocsd"
        assert all(taught) == (name not in (*UNTAUGHT, *some_rows))


def test_skills_stand_before_a_teachers_chat_and_inside_a_students(runs):
    chat, taught, student = (
        runs["sdar"].setup.chat,
        runs["sdar"].rows[0],
        runs["skill_grpo"].rows[0],
    )
    prefix, plain = taught["teacher_prefix"], chat.decode(taught["prompt_ids"], special=True)
    assert prefix.startswith(SKILLS)
    assert chat.decode(taught["teacher_prompt_ids"], special=True) == prefix + plain
    expected = plain.replace("bring", prefix + "bring", 1)
    assert chat.decode(student["prompt_ids"], special=True) == expected
    for name in ("sdar", "skill_grpo"):
        assert runs[name].metrics[-1]["teacher/tasks_without_skill"] == 0


def test_skill_grpo_is_evaluated_with_and_without_skills(runs):
    assert {"eval/success", "eval_skills/success"} <= set(runs["skill_grpo"].metrics[-1])


@pytest.mark.parametrize(("method", "stale"), [("stepopsd", True), ("uniopsd", False)])
def test_only_stepopsd_still_teaches_with_the_starting_weights(runs, method, stale):
    run = runs[method]
    rows = [row for row in run.rows if row["update"] == 2 and row["teacher_prompt_ids"]]
    ids = ([np.int32(row[name]) for row in rows] for name in ("teacher_prompt_ids", "response_ids"))
    at_start = run.setup.scorer.logprobs(run.state.reference, *ids)
    used = np.concatenate([np.add(row["logprobs"], row["gaps"]) for row in rows])
    assert np.allclose(used, np.concatenate(at_start), atol=1e-4) == stale


def test_the_docs_own_method_trains(tmp_path, monkeypatch):
    (tmp_path / "my_method.py").write_text(example("how-to/methods.md"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    run = two_updates("my_method:METHOD", tmp_path / "run")
    assert any(any(row["gaps"]) for row in run.rows)
    for row in run.rows:
        expected = row["episode_credit"] + row["outcome_credit"] + np.clip(row["gaps"], -1, 1)
        np.testing.assert_allclose(row["advantages"], expected, atol=1e-5)
    assert any(line.get("loss/auxiliary", 0) > 0 for line in run.metrics)


def test_the_docs_credit_example():
    exec(example("how-to/credit.md"), names := {})
    # A^E = ±5 and A^S = ±2.5. The second row's weight saturates: 1 + 0.495 × 0.2.
    np.testing.assert_allclose(names["credit"].advantages, [[7.5, 7.5], [-7.7475, 0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ppo", "Choose one of uniopsd"),
        ("no_such_module:METHOD", "No module named"),
        ("json:METHOD", "no attribute 'METHOD'"),
        ("json:loads", "must be a uniopsd.Method"),
    ],
)
def test_a_method_that_cannot_be_found_is_explained(name, message):
    with pytest.raises(UserError, match=message):
        find_method(name)
