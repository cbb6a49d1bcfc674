"""Training, evaluating and replaying on the three benchmarks' real data."""

import json

import pytest

from tests.data import shared, unpacked
from tests.runs import cli, printed, read_lines, results
from uniopsd.cli import main


def data_flag(name):
    return f"--config.env.data_dir={unpacked(name) if name == 'alfworld' else shared(name)}"


def test_the_papers_config_trains_distilgpt2_on_the_official_games(tmp_path):
    flags = {
        "model.name": "distilbert/distilgpt2",
        **{"mesh.fsdp": 1, "mesh.tensor": 1, "num_updates": 1, "env.max_turns": 2},
        **{"rollout.tasks": 1, "rollout.group_size": 2, "rollout.max_response_tokens": 8},
        **{"eval.every": 0, "eval.episodes": 2, "log.rows_every": 1},
    }
    flags = [f"--config.{key}={value}" for key, value in flags.items()]
    workdir = f"--workdir={tmp_path}"
    results(cli("train", "--config=configs/alfworld_3b.py", workdir, data_flag("alfworld"), *flags))
    rows = read_lines(tmp_path / "rows/000001.jsonl")
    assert [(row["episode"], row["turn"]) for row in rows] == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert rows[0]["prompt_ids"] == rows[2]["prompt_ids"]
    assert rows[0]["anchor"].startswith("-= Welcome to TextWorld, ALFRED! =-")
    [outcome] = results(cli("evaluate", workdir))
    assert (outcome["episodes"], outcome["step"], outcome["split"]) == (2, 1, "valid_seen")


@pytest.mark.parametrize(
    ("name", "reported"),
    [("alfworld", "success_macro"), ("webshop", "score"), ("searchqa", "success_macro")],
)
def test_tiny_config_trains_and_evaluates(tmp_path, capsys, name, reported):
    workdir = f"--workdir={tmp_path}"
    [summary] = printed(capsys, "train", f"--config={name}_tiny", workdir, data_flag(name))
    metrics = read_lines(tmp_path / "metrics.jsonl")
    assert [line["update"] for line in metrics] == [0, 1, 2]
    assert metrics[2]["rollout/rows"] == 2 * 2 * 3 and metrics[2]["optim/steps"] == 1
    [outcome] = printed(capsys, "evaluate", workdir)
    assert (outcome["episodes"], outcome["success"]) == (4, summary["success"])
    assert outcome[reported] == metrics[2][f"eval/{reported}"]
    recorded = json.loads((tmp_path / "config.json").read_text())["provenance"]["environment"]
    assert recorded and recorded == outcome["environment"]


def test_alfworld_episodes_replay_through_play(capsys):
    path = shared("alfworld_episodes.jsonl")
    played = printed(
        capsys, "play", "--config=alfworld_3b", data_flag("alfworld"), "--split=train", path
    )
    for episode, ours in zip(read_lines(path), played, strict=True):
        assert (ours["task"], ours["won"]) == (episode["task"], episode["won"])
        assert [step["anchor"] for step in ours["steps"]] == episode["observations"]
        assert ours["steps"][-1]["reward"] == 10 * episode["won"]


def test_webshop_pages_replay_through_play(tmp_path, capsys):
    episodes = {}
    for page in read_lines(shared("webshop/pages.jsonl")):
        if page["source"] == "parallel_run":
            episodes.setdefault(page["episode"], []).append(page)
    logs = [sorted(pages, key=lambda page: page["step"])[:16] for pages in episodes.values()]
    scripts = [{"task": 0, "actions": [x["previous_action"] for x in pages[1:]]} for pages in logs]
    (path := tmp_path / "episodes.json").write_text(json.dumps(scripts))
    played = printed(
        capsys, "play", "--config=webshop_3b", data_flag("webshop"), "--split=test", path
    )
    same = sum(
        step["anchor"] == page["observation"]
        for pages, ours in zip(logs, played, strict=True)
        for page, step in zip(pages[1:], ours["steps"][1:], strict=False)
    )
    assert same >= 0.85 * sum(len(pages) - 1 for pages in logs)


def test_a_person_can_play():
    [episode] = results(cli("play", "--config=quickstart", "--task=3", input="go sink\ndance\n"))
    assert [step["anchor"] for step in episode["steps"]] == [
        *("holding nothing at door", "holding nothing at sink", "holding nothing at sink")
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"task": "0"}', "line 2: field 'actions' is missing"),
        ('{"task": "0", "actions": [1]}', "line 2: field 'actions' must hold only strings"),
        (
            '{"task": "2000", "actions": []}',
            "line 2: field 'task' is '2000', which is not in 'test'",
        ),
        ('{"task": "0", "acti', "line 2: not valid JSON"),
    ],
)
def test_a_bad_episode_gives_no_partial_output(tmp_path, capsys, line, message):
    (path := tmp_path / "episodes.jsonl").write_text('{"task": 0, "actions": ["go bed"]}\n' + line)
    assert main(["play", "--config=quickstart", "--split=test", str(path)]) == 1
    out, error = capsys.readouterr()
    assert out == "" and message in error
