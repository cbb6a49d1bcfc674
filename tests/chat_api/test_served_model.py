"""`evaluate --server`, against transformers' own server and against one that misbehaves."""

import email.utils
import json
import os
import sys
import threading
import time
from pathlib import Path

import pytest

from tests import models
from tests.runs import printed, read_lines, small_flags
from tests.servers import Handler, program, serve
from tests.tokenizers_made import END, byte_tokenizer
from uniopsd.chat_api import endpoint
from uniopsd.chat_api.served_model import Server
from uniopsd.cli import main
from uniopsd.errors import UserError
from uniopsd.sampling.responder import Query
from uniopsd.settings import load_config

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
    monkeypatch.setattr(endpoint, "PAUSES", (0, 0, 0))
    monkeypatch.setenv("OPENAI_API_KEY", KEY)

    def ask(faults, episodes):
        with serve(Chat, faults=faults, asked=[], together=threading.Barrier(episodes)) as running:
            flags = small_flags(eval__episodes=episodes, env__max_turns=1, rollout__stop="STOP")
            flags.append("--server-key=OPENAI_API_KEY")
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


class Scripted(Handler):
    """Answers with whatever `server.answer` makes of the request."""

    def do_POST(self):
        self.server.asked.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        status, reply = self.server.answer(self.server.asked[-1])
        self.send(status, json.dumps(reply).encode())


def saying(reason="stop", tokens=3, **message):
    choice = {"finish_reason": reason, "message": {"content": "go"} | message}
    return 200, {"choices": [choice], "usage": {"completion_tokens": tokens}}


@pytest.fixture
def talk(monkeypatch):
    """Each prompt may be a function of the response before it."""
    monkeypatch.setattr(endpoint, "PAUSES", (0, 0))

    def talk(answer, *prompts, **settings):
        config, responses = load_config("quickstart", settings), []
        with (
            serve(Scripted, answer=answer, asked=[]) as running,
            Server(running.url, "model", config, 1) as engine,
        ):
            for prompt in prompts or ["Hi"]:
                engine.submit([Query(prompt(responses[-1]) if callable(prompt) else prompt, [0])])
                while engine.busy:
                    responses += engine.step()
        return responses, running.asked

    return talk


def test_the_servers_own_sampling_is_turned_off(talk):
    _, [asked] = talk(lambda body: saying())
    assert (asked["top_k"], asked["min_p"], asked["repetition_penalty"]) == (-1, 0, 1)
    assert talk(lambda body: saying(), **{"eval.top_k": 5})[1][0]["top_k"] == 5


def test_a_rows_options_for_the_template_go_over_the_runs(talk):
    prompt = [{"role": "user", "content": "Hi", "chat_template_kwargs": {"a": 2}}]
    settings = {"model.template_options": {"a": 1, "b": 1}}
    _, [asked] = talk(lambda body: saying(), prompt, **settings)
    assert asked["chat_template_kwargs"] == {"a": 2, "b": 1}
    assert asked["messages"] == [{"role": "user", "content": "Hi"}]


def test_a_reasoning_model_is_asked_in_the_fields_that_it_takes(talk, caplog):
    def strict(body):
        for name in sorted(body.keys() - {"model", "messages", "seed", "max_completion_tokens"}):
            advice = " Use 'max_completion_tokens' instead." if name == "max_tokens" else ""
            return 400, {"error": {"message": f"Unsupported parameter: '{name}'.{advice}"}}
        return saying()

    responses, asked = talk(strict, "Hi", "Again", **{"rollout.max_response_tokens": 77})
    assert [each.text for each in responses] == ["go", "go"]
    assert asked[-1]["max_completion_tokens"] == 77 and asked[-2].keys() == asked[-1].keys()
    assert caplog.text.count("does not take temperature") == 1
    with pytest.raises(UserError, match="top_k"):
        talk(strict, **{"eval.top_k": 5})


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (saying("abort"), "broke a response off"),
        (saying("content_filter", content=None), "refused a prompt"),
        (saying(content=None, refusal="I will not."), "I will not"),
    ],
)
def test_a_refused_or_aborted_reply_is_no_response(talk, reply, words):
    with pytest.raises(UserError, match=words):
        talk(lambda body: reply)


def test_an_aborted_reply_is_asked_for_again(talk):
    replies = [saying(), saying("abort", content="g")]
    assert talk(lambda body: replies.pop())[0][0].text == "go"


@pytest.mark.parametrize(("tokens", "remedy"), [(9, "max_response_tokens"), (4, "server's own")])
def test_a_cut_off_reply_is_marked_and_counted(talk, caplog, tokens, remedy):
    replies = [saying(), saying(), saying("length", tokens)]
    responses, _ = talk(lambda body: replies.pop(), "A", "B", **{"rollout.max_response_tokens": 9})
    assert [each.cut_off for each in responses] == [True, False]
    assert "1 of the server's 2 responses" in caplog.text and remedy in caplog.text


@pytest.mark.parametrize(
    ("reply", "to_a_greeting", "played"),
    [
        (saying(content="8?</think>7"), None, "<think>8?</think>7"),
        (saying("length", content=None, reasoning="8?"), None, "<think>8?"),
        (saying("length", content="8?"), saying(content="Hm</think>OK"), "<think>8?"),
        (saying("length", content="8?"), saying("length", content="Hm"), "<think>8?"),
        (saying("length", content="8?"), saying(content="OK"), "8?"),
        (saying("length", content="8?"), saying("length", 2048, content="OK OK"), "8?"),
    ],
)
def test_a_thought_that_the_template_opened_gets_its_tag_back(talk, reply, to_a_greeting, played):
    def answer(body):
        return reply if body["messages"][-1]["content"] == "3 + 4?" else to_a_greeting

    responses, asked = talk(answer, "3 + 4?", "3 + 4?")
    assert [each.text for each in responses] == [played] * 2
    assert len(asked) == 2 + bool(to_a_greeting)


def test_calls_go_back_to_the_server_as_it_made_them(talk):
    call = {"id": "call_7", "type": "function", "function": {"name": "add", "arguments": "{}"}}

    def with_result(response):
        texts = {"user": "Hi", "assistant": response.text, "tool": "7"}
        return [{"role": role, "content": text} for role, text in texts.items()]

    _, asked = talk(lambda body: saying(content=None, tool_calls=[call]), "Hi", with_result)
    assert asked[1]["messages"][1:] == [
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "content": "7", "tool_call_id": "call_7"},
    ]


def test_retry_after_only_lengthens_a_pause():
    headers = "0", "9", "2.5", "9999", "", "soon", "nan", "Wed, 21 Oct 2015 07:28:00 GMT"
    assert [endpoint.pause_after(each, 2) for each in headers] == [2, 9, 2.5, 120, 2, 2, 2, 2]
    in_a_minute = email.utils.formatdate(time.time() + 60, usegmt=True)
    assert 50 < endpoint.pause_after(in_a_minute, 2) <= 60


@pytest.mark.parametrize(
    ("address", "has_key", "url"),
    [
        ("models.example", True, "https://models.example/v1"),
        ("models.example:8000/v2/chat/completions", False, "http://models.example:8000/v2"),
        ("localhost:8000", True, "http://localhost:8000/v1"),
        ("[::1]:8000", True, "http://[::1]:8000/v1"),
    ],
)
def test_an_address_is_completed_so_that_a_key_is_encrypted(address, has_key, url):
    assert endpoint.base_url(address, has_key) == url


def test_a_key_never_goes_to_another_machine_unencrypted():
    with pytest.raises(UserError, match="unencrypted"):
        endpoint.base_url("http://models.example", has_key=True)


def test_a_key_goes_only_where_it_was_said_to_belong(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.setenv("MINE", "mine")
    monkeypatch.delenv("OPENAI_BASE_URL", raising=False)
    addresses = "api.openai.com", "https://api.openai.com.example/v1", "localhost:8000"
    assert [endpoint.key_for(address) for address in addresses] == [KEY, "", ""]
    monkeypatch.setenv("OPENAI_BASE_URL", "http://localhost:8000/v1")
    assert [endpoint.key_for(address) for address in addresses] == ["", "", KEY]
    assert endpoint.key_for("localhost:9000") == ""
    assert endpoint.key_for("localhost:9000", "MINE") == "mine"
    with pytest.raises(UserError, match="no environment variable") as refusal:
        endpoint.key_for("localhost:9000", KEY)
    assert KEY not in str(refusal.value)
