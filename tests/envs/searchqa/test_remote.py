import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.servers import Handler, serve
from uniopsd.errors import UserError
from uniopsd_envs.searchqa import remote
from uniopsd_envs.searchqa.env import SearchQAEnv
from uniopsd_envs.searchqa.remote import ServerRetriever

FORMS = ["search-r1", "sdar"]


class Retrieve(Handler):
    """Echoes each query as its passages, once the faults have been used up."""

    def do_POST(self):
        server, asked = (
            self.server,
            json.loads(self.rfile.read(int(self.headers["Content-Length"]))),
        )
        field = "query" if server.form == "sdar" else "queries"
        if self.path != "/retrieve":
            return self.send(404)
        if set(asked) != {field, "topk", "return_scores"} or asked["return_scores"] is not True:
            return self.send(server.refusal)
        server.asked.append(asked[field])
        fault = server.faults.pop(0) if server.faults else None
        if fault == "stall":
            return server.stopped.wait()
        if isinstance(fault, int | bytes):
            return self.send(fault) if isinstance(fault, int) else self.send(200, fault)
        result = [
            [{"document": {"contents": f"{query} {n}"}, "score": 1} for n in range(asked["topk"])]
            for query in ([asked[field]] if field == "query" else asked[field])
        ]
        self.send(200, json.dumps({"result": result}).encode(), cut=5 if fault else None)


def retrieval_server(form, faults=(), refusal=422):
    return serve(Retrieve, form=form, faults=list(faults), refusal=refusal, asked=[])


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))


@pytest.mark.parametrize("refusal", [422, 500])
@pytest.mark.parametrize("form", FORMS)
def test_a_server_of_either_form_needs_no_corpus(data, form, refusal):
    (data / "corpus.jsonl").unlink()
    with retrieval_server(form, refusal=refusal) as server:
        url = f"{server.url}/retrieve"
        envs = [
            SearchQAEnv(str(data), retriever="dense", retriever_url=url, top_k=2) for _ in "abca"
        ]
        assert envs[0].describe() == {
            "retriever": "server",
            "url": url,
            "protocol": form,
            "top_k": 2,
        }
        steps = [(env, f"<search>{x}</search>") for env, x in zip(envs, "abca", strict=True)]
        for env in envs:
            env.reset()
        SearchQAEnv.prefetch(steps)
        anchors = [env.step(response)[4]["anchor"] for env, response in steps]
    shown = r'<information>{"result": "Doc 1: X 0\nDoc 2: X 1\n"}</information>'
    assert anchors == [shown.replace("X", query) for query in "abca"]
    assert sorted(server.asked[1:]) == (list("abc") if form == "sdar" else [list("abc")])


@pytest.mark.parametrize("form", FORMS)
def test_many_queries_keep_their_order_through_passing_faults(form, monkeypatch):
    monkeypatch.setitem(remote.PROTOCOLS, "search-r1", 7)
    queries = [f"é{n}" for n in range(40)]
    with retrieval_server(form, [500, None, None, b"", 503, "cut"]) as server:
        found = ServerRetriever(server.url.removeprefix("http://"), "auto").search(queries, 1)
    assert found == [[f"{query} 0"] for query in queries]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (500, "status 500"),
        (b"", "status 200 with no body"),
        (b"<html>", "status 200 with a body that is not the results: '<html>'"),
        (b'{"error": "busy"}', "status 200"),
        (b'{"result": [[], []]}', "status 200"),
        (b'{"result": [[{"document": {"contents": null}}]]}', "status 200"),
        ("cut", "no whole reply"),
    ],
)
def test_a_lasting_fault_stops_the_run_and_is_never_observed(data, form, fault, message):
    with retrieval_server(form, [fault] * 4) as server:
        env = SearchQAEnv(str(data), retriever_url=server.url)
        env.reset()
        with pytest.raises(UserError, match=f"{server.url}/retrieve failed: {message}"):
            env.step("<search>q</search>")
        assert len(server.asked) == 4
        prompt = env.step("<search>q</search>")[0]
    assert "taken 1 step(s)" in prompt
    assert "Doc 1: q 0" in prompt


def test_a_stall_is_given_up_at_the_deadline(monkeypatch):
    monkeypatch.setattr(remote, "TIMEOUT_SECONDS", 0.3)
    monkeypatch.setattr(remote, "PATIENCE_SECONDS", 0.5)
    with retrieval_server("search-r1", ["stall"] * 9) as server:
        with pytest.raises(UserError, match=r"no reply within 0\.3 s"):
            ServerRetriever(server.url, "auto").describe()
        assert len(server.asked) <= 2


def test_one_request_giving_up_stops_the_whole_batch():
    with retrieval_server("sdar", [500] * 2000) as server:
        with pytest.raises(UserError, match="status 500"):
            ServerRetriever(server.url, "sdar").search(list(map(str, range(500))), 1)
        assert len(server.asked) < 100


@pytest.mark.parametrize(("path", "protocol", "status"), [("/x", "auto", 404), ("", "sdar", 422)])
def test_a_wrong_path_or_form_is_not_retried(path, protocol, status, caplog):
    with (
        retrieval_server("search-r1") as server,
        pytest.raises(UserError, match=f"status {status}"),
    ):
        ServerRetriever(server.url + path, protocol).describe()
    assert "retrying" not in caplog.text


def test_an_empty_result_is_no_fault():
    with retrieval_server("sdar", [b'{"result": []}']) as server:
        assert ServerRetriever(server.url, "sdar").search(["q"], 3) == [[]]


@pytest.mark.parametrize("url", ["ftp://host", "http://", "host:port"])
def test_a_malformed_url_is_refused_before_any_request(url):
    with pytest.raises(UserError, match="Give a URL like"):
        ServerRetriever(url, "auto")


class Slow(Retrieve):
    def do_POST(self):
        self.server.inside.append(self)
        time.sleep(0.1)
        self.server.crowds.append(len(self.server.inside))
        self.server.inside.remove(self)
        super().do_POST()


@pytest.mark.parametrize("concurrent", [False, True])
def test_search_r1s_server_gets_one_batch_at_a_time_from_all_clients(concurrent):
    def search(_):
        return ServerRetriever(server.url, "search-r1", concurrent).search(["q"] * 300, 1)

    state = {"form": "search-r1", "faults": [], "asked": [], "inside": [], "crowds": []}
    with serve(Slow, **state) as server, ThreadPoolExecutor(2) as clients:
        assert list(clients.map(search, range(2))) == [[["q 0"]] * 300] * 2
    assert (max(server.crowds) > 1) == concurrent
