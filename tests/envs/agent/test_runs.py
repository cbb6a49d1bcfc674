"""An agent's task, and the commands around it, on the quickstart's model."""

import base64
import concurrent.futures
import contextlib
import gzip
import io
import json
import re
import subprocess
import sys

import pytest

import uniopsd
from tests.runs import command, printed, read_lines, small_config, small_flags
from tests.scripted import TRIPLE, serving, user
from uniopsd import cli
from uniopsd.tools.serve import Service

PROMPT = "bring KEY to SOFA seen desk see key holding nothing at desk"


def solve(client, prompt):
    messages = [user(prompt)]
    for _ in range(2):
        reply = client.chat.completions.create(model="policy", messages=messages, max_tokens=4)
        messages += [reply.choices[0].message, user(prompt)]
    return float(len(messages[1].content + messages[3].content) % 2)


def keys_in(folder):
    rows = [{"prompt": PROMPT.replace("see key", f"see {x}")} for x in ("key", "cup", "pen", "hat")]
    (folder / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    options = {"file": str(folder / "rows.jsonl"), "eval_file": str(folder / "rows.jsonl")}
    options["agent"] = "tests.envs.agent.test_runs:solve"
    keys = {"env__id": "uniopsd_envs:Agent-v0", "env__options": json.dumps(options)}
    keys |= {"rollout__max_prompt_tokens": 128, "rollout__temperature": 3, "eval__temperature": 0}
    return keys


def config_in(folder, **overrides):
    return small_config(**keys_in(folder) | overrides)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    uniopsd.train(config_in(folder), folder / "run")
    return folder / "run"


def test_an_agent_gets_hindsight_and_resumes_exactly_in_a_worker(run, tmp_path):
    uniopsd.train(config_in(run.parent, num_updates=1), tmp_path / "run")
    uniopsd.train(config_in(run.parent, rollout__workers=1), tmp_path / "run")
    rows = list(uniopsd.read_run(run).rows())
    assert len(rows) == 2 * 16 * 2
    assert any(row["teacher_prefix"] and any(row["gaps"]) for row in rows)
    assert list(uniopsd.read_run(tmp_path / "run").rows()) == rows
    assert read_lines(run / "metrics.jsonl")[-1]["rollout/limit_reached"] == 0


def test_an_episode_without_a_turn_is_counted_and_the_others_train(tmp_path):
    config = config_in(tmp_path, method="gigpo", num_updates=1, eval__every=1)
    rows = [{"prompt": prompt} for prompt in (PROMPT, PROMPT, PROMPT, "key " * 200)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    uniopsd.train(config, tmp_path / "run")
    metrics = read_lines(tmp_path / "run/metrics.jsonl")[-1]
    assert metrics["rollout/limit_reached"] == metrics["eval/limit_reached"] == 1 / 4
    assert metrics["rollout/rows"] == 3 * 4 * 2


def test_a_run_evaluates_alike_through_its_own_server_and_is_imitated(run, tmp_path, capsys):
    own, served = tmp_path / "own", tmp_path / "served"
    printed(capsys, "evaluate", f"--workdir={run}", f"--out={own}")
    words = command("serve", f"--workdir={run}", "--port=0")
    with subprocess.Popen(words, stdout=subprocess.PIPE) as server, contextlib.ExitStack() as end:
        end.callback(server.kill)
        url = json.loads(server.stdout.readline())["base_url"]
        flags = small_flags(**keys_in(run.parent))
        printed(capsys, "evaluate", *flags, f"--server={url}", f"--out={served}")
    episodes = read_lines(own / "episodes.jsonl")
    assert len(episodes) == 4 and episodes == read_lines(served / "episodes.jsonl")
    assert printed(capsys, "compare", own, served)[0]["difference"] == 0
    (shown,) = json.loads(
        re.search(r'id="runs">(.*?)</script>', (own / "viewer.html").read_text())[1]
    )
    turns = json.loads(gzip.decompress(base64.b64decode(shown["updates"][0]["tasks"][0]["turns"])))
    assert [turn["tokens"][0] for turn in turns] == episodes[0]["responses"]

    file = str(own / "episodes.jsonl")
    keys = {"imitate__first": True, "imitate__file": file, "imitate__steps": 1, "num_updates": 1}
    uniopsd.train(config_in(run.parent, **keys), tmp_path / "warm")
    assert read_lines(tmp_path / "warm/metrics.jsonl")[-1]["rollout/rows"] == 32


def test_calls_with_different_settings_are_served_together_as_they_are_alone(run):
    policy = uniopsd.load_policy(run)
    settings = [{"temperature": heat, "seed": seed} for heat in (0, 2) for seed in range(8)]
    with serving(Service.of(policy, 16)) as client:

        def ask(fields):
            reply = client.chat.completions.create(model="m", messages=[user("bring")], **fields)
            return reply.choices[0].message.content

        together = list(concurrent.futures.ThreadPoolExecutor(16).map(ask, settings))
        assert together == list(map(ask, settings))
    assert set(together[:8]) == set(policy.respond(["bring"]))
    assert len(set(together[8:])) > 1


def test_respond_varies_unless_it_has_a_seed(run):
    policy = uniopsd.load_policy(run)
    prompts = ["bring"] * 16
    assert policy.respond(prompts, 5.0) != policy.respond(prompts, 5.0)
    assert policy.respond(prompts, 5.0, seed=1) == policy.respond(prompts, 5.0, seed=1)
    assert (
        policy.respond([PROMPT] * 16, max_tokens=1)[0]
        == policy.respond([PROMPT] * 16)[0].split()[0]
    )
    with pytest.raises(uniopsd.UserError, match="its tools and roles alone are longer"):
        policy.respond([PROMPT], tools=[TRIPLE])
    with pytest.raises(TypeError, match="one conversation"):
        policy.respond([user(PROMPT)])


def test_chat_prints_each_response(run, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.StringIO(f"{PROMPT}\n/new\n{PROMPT}\n"))
    assert cli.main(["chat", f"--workdir={run}", "--temperature=0"]) == 0
    assert capsys.readouterr().out.splitlines() == uniopsd.load_policy(run).respond([PROMPT]) * 2
