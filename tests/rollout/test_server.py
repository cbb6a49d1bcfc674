"""`evaluate --server`, against transformers' own server and against one that misbehaves."""

import json
import os
import sys
import threading
from pathlib import Path

import pytest

from tests import models
from tests.runs import printed, read_lines, small_flags
from tests.servers import Handler, program, serve
from tests.tokenizers_made import END, byte_tokenizer
from uniopsd.cli import main
from uniopsd.rollout import server

KEY = "sk-not-a-real-key"


def test_a_real_server_plays_the_episodes_that_we_do(tmp_path, capsys):
    made = models.random_model("llama", tied=False, vocab_size=259)
    made.lm_head.weight.data[94:] = 0  # So it writes whole characters.
    made.config.eos_token_id = made.generation_config.eos_token_id = END
    made.save_pretrained(model := tmp_path / "model")
    byte_tokenizer().save_pretrained(model)
    flags = small_flags(model__name=model, eval__temperature=0, eval__episodes=6, env__max_turns=2)
    command = (
        Path(sys.executable).with_name("transformers"),
        "serve",
        model,
        "--host=127.0.0.1",
        "--port={port}",
    )
    with program(*command, "--device=cpu", env=os.environ | {"HF_HUB_OFFLINE": "1"}) as running:
        remote = f"--server={running.url}", f"--server-model={model}"
        printed(capsys, "evaluate", *flags, *remote, f"--out={tmp_path}/theirs")
    printed(capsys, "evaluate", *flags, f"--out={tmp_path}/ours")
    assert read_lines(tmp_path / "theirs/episodes.jsonl") == read_lines(
        tmp_path / "ours/episodes.jsonl"
    )
    assert len({x["responses"][0] for x in read_lines(tmp_path / "ours/episodes.jsonl")}) > 1


class Chat(Handler):
    def do_GET(self):
        self.send(200, b'{"data": [{"id": "only"}]}')

    def do_POST(self):
        self.server.asked.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault:
            return self.send(fault, f"Bad {self.headers['Authorization']}".encode())
        self.server.together.wait(20)
        message = {"content": "go bed STOP more", "reasoning_content": "Hm"}
        self.send(200, json.dumps({"choices": [{"message": message}]}).encode())


@pytest.fixture
def ask(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(server, "PAUSES", (0, 0, 0))
    monkeypatch.setenv("OPENAI_API_KEY", KEY)

    def ask(faults, episodes):
        with serve(Chat, faults=faults, asked=[], together=threading.Barrier(episodes)) as running:
            flags = small_flags(eval__episodes=episodes, env__max_turns=1, rollout__stop="STOP")
            status = main(
                ["evaluate", *flags, f"--server={running.url}/v1/", f"--out={tmp_path}/out"]
            )
        return status, "".join(capsys.readouterr()), running.asked

    return ask


def test_requests_go_at_once_and_are_retried_and_the_key_stays_secret(ask, tmp_path, caplog):
    status, said, asked = ask([429, 503, 200], episodes=4)
    assert status == 0 and len(asked) == 7 and {x["model"] for x in asked} == {"only"}
    responses = [x["responses"] for x in read_lines(tmp_path / "out/episodes.jsonl")]
    assert responses == [["<think>Hm</think>go bed STOP"]] * 4
    assert "Bad Bearer ***" in caplog.text
    assert KEY not in said + caplog.text + "".join(
        x.read_text() for x in (tmp_path / "out").iterdir()
    )


@pytest.mark.parametrize(("faults", "tries"), [([401], 1), ([500] * 9, 4)])
def test_a_lasting_failure_is_no_score(ask, tmp_path, faults, tries):
    status, said, asked = ask(faults, episodes=1)
    assert (status, len(asked)) == (1, tries) and "Check the server" in said and KEY not in said
    assert not list(tmp_path.iterdir())
