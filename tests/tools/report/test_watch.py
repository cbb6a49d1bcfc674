"""`watch` in headless Chromium, on servers that the tests start."""

import collections
import http.client
import json
import signal
import subprocess
import threading

import pytest

from tests.faults import tiny_config
from tests.runs import command, read_lines
from tests.viewer import HOSTILE, ROWS, row, settle, texts
from uniopsd import read_run, train
from uniopsd.cli import main
from uniopsd.tools.watch.server import open_server


@pytest.fixture
def server(tmp_path):
    (tmp_path / "runs").mkdir()
    with open_server([tmp_path / "runs"], 0) as server:
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(viewport={"width": 1366, "height": 768}), []
    page.on("pageerror", errors.append)
    yield page
    page.close()
    assert not errors


def get(port, path, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_it_follows_a_run_from_before_its_start(server, page, tmp_path):
    page.goto(f"http://127.0.0.1:{server.server_port}/")
    page.get_by_text("Waiting for a run to begin.").wait_for()
    workdir = tmp_path / "runs" / "first"
    settings = {"log__rows_every": 0, "eval__every": 2, "optim__learning_rate": 0}

    def wait_for_update(metrics):
        page.wait_for_selector(
            f"#update option[value='{metrics['update']}']:checked", state="attached"
        )
        settle(page)
        kept = read_lines(workdir / "groups" / f"{metrics['update']:06}.jsonl.gz")
        assert texts(page, "main .tokens") and len(texts(page, "main .turn")) == len(kept)

    train(tiny_config(num_updates=2, **settings), workdir, callbacks=[wait_for_update])
    page.get_by_text("up to update 2 of 2").wait_for()
    assert page.locator("figure", has_text="eval/success").locator("polyline").count() == 1
    assert "optim.learning_rate=0 leaves the weights" in page.text_content("#warnings")
    page.select_option("#update", "2, evaluation on test")
    settle(page)
    episodes = read_run(workdir).responses()
    (episode,) = (x for x in episodes if x["task"] == page.input_value("#task"))
    assert texts(page, "main .tokens") == episode["responses"]
    assert not page.is_checked("#follow")


def test_an_update_without_all_its_rows_keeps_one_whole_group(tmp_path):
    train(tiny_config(num_updates=1, eval__every=0), tmp_path / "all")
    train(tiny_config(num_updates=2, eval__every=0, log__rows_every=2), tmp_path / "some")
    (file,) = (tmp_path / "some" / "groups").iterdir()
    kept, rows = read_lines(file), read_run(tmp_path / "all").rows(1)
    taught = collections.Counter(x["task"] for x in rows if x["teacher_prompt_ids"])
    assert kept == [x for x in rows if x["task"] == kept[0]["task"]]
    assert taught[kept[0]["task"]] == max(taught.values())


def test_markup_stays_text_and_a_damaged_run_hides_no_other(server, page, make_run):
    name = "a <img src=x> & #b"
    rows = [*ROWS[-1:], row(1, 0, "door", task=HOSTILE, response_tokens=[HOSTILE, "!"])]
    folder = make_run("uniopsd", name=name, rows=rows)
    (folder / "warnings.json").write_text(json.dumps({"format_version": 1, "warnings": [HOSTILE]}))
    (make_run("grpo") / "config.json").write_text("{")
    page.goto(f"http://127.0.0.1:{server.server_port}/")
    settle(page)
    page.select_option("#task", index=1)
    settle(page)
    page.reload()
    settle(page)
    assert texts(page, "#warnings li, main .tokens") == [HOSTILE, HOSTILE + "!"]
    assert texts(page, "#run option") == [f"{name}: uniopsd, seed 0", "grpo-0: unreadable"]
    assert not page.locator("img").count()


def test_it_serves_only_its_runs_and_only_by_a_loopback_name(server, make_run):
    make_run("uniopsd", rows=ROWS)
    port = server.server_port
    assert json.loads(get(port, "/tasks?run=uniopsd-0&update=1")[1]) == [
        {"name": "kitchen", "episodes": 4, "won": 1},
        {"name": "hall", "episodes": 1, "won": 1},
    ]
    assert get(port, "/tasks?run=../runs/uniopsd-0&update=1")[0] == 404
    assert get(port, "/runs", Host="other.invalid")[0] == 403


def test_the_command_prints_its_address_and_refuses_bad_input(make_run, tmp_path, capsys):
    folder = make_run("uniopsd", rows=ROWS)
    with subprocess.Popen(command("watch", folder), stdout=subprocess.PIPE) as process:
        try:
            url = json.loads(process.stdout.readline())["url"]
            port = int(url.removeprefix("http://127.0.0.1:").rstrip("/"))
            assert [run["folder"] for run in json.loads(get(port, "/runs")[1])] == ["uniopsd-0"]
            assert main(["watch", str(folder), f"--port={port}"]) == 1
        finally:
            process.send_signal(signal.SIGTERM)
    assert main(["watch", str(tmp_path / "absent")]) == 1
    errors = capsys.readouterr().err
    assert "Choose another --port" in errors and "There is no folder" in errors
