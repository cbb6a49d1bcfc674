"""A key or a password reaches its environment, and nothing that is stored or shown."""

import json

import gymnasium
import pytest

from tests.runs import small_config, small_flags
from uniopsd.cli import main
from uniopsd.config import public_values
from uniopsd.files import concealed, with_secrets, without_secrets
from uniopsd.settings import differences, load_config
from uniopsd_envs.household import HouseholdEnv

KEY = "Zq81-not-real-77"


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ({"api_key": "short"}, {"api_key": "${UNIOPSD_API_KEY}"}),
        ({"token": KEY}, {"token": "${UNIOPSD_TOKEN}"}),
        (
            {"headers": {"X-Api-Key": KEY}},
            {"headers": {"X-Api-Key": "${UNIOPSD_HEADERS_X_API_KEY}"}},
        ),
        ({"passwords": [KEY]}, {"passwords": ["${UNIOPSD_PASSWORDS_0}"]}),
        ({"db": f"pg://me:{KEY}@host/a"}, {"db": "pg://me:${UNIOPSD_DB_PASSWORD}@host/a"}),
        ({"url": f"http://h/?q=a&key={KEY}"}, {"url": "http://h/?q=a&key=${UNIOPSD_URL_KEY}"}),
        ({"db": f"host=h password={KEY}"}, {"db": "host=h password=${UNIOPSD_DB_PASSWORD}"}),
        ({"part": f'{{"token": "{KEY}"}}'}, {"part": '{"token": "${UNIOPSD_PART_TOKEN}"}'}),
        ({"header": f"Bearer {KEY}"}, {"header": "Bearer ${UNIOPSD_HEADER}"}),
    ],
)
def test_a_secret_is_stored_as_the_name_of_a_variable_that_gives_it_back(
    given, stored, monkeypatch
):
    assert concealed(given) == stored == concealed(stored)
    variable = json.dumps(stored).partition("${")[2].partition("}")[0]
    monkeypatch.setenv(variable, "short" if "api_key" in given else KEY)
    assert with_secrets(stored) == given


def test_what_only_resembles_a_secret_is_left_alone():
    options = {"answer_key": "solution", "eos_token": "<|im_end|>", "max_tokens": 12}
    options |= {"repository": "ssh://git@host/a", "template": "${name}", "key": "answer"}
    assert concealed(options) == options == with_secrets(options)
    assert without_secrets("The password: swordfish") == "The password: swordfish"


def test_a_message_loses_those_of_urls_options_and_variables(monkeypatch):
    monkeypatch.setenv("SOME_API_KEY", "of-a-variable")
    with_secrets({"password": "of-an-option"})
    said = "of-a-variable, of-an-option, https://me:pw@host/find?api_key=abc&q=1"
    assert without_secrets(said) == "***, ***, https://me:***@host/find?api_key=***&q=1"


def test_a_declared_key_is_concealed_and_a_new_secret_is_no_other_experiment():
    one, other = (
        load_config("searchqa_3b", {"env.retriever_url": f"https://me:{word}@host/"})
        for word in ("primo", "secundo")
    )
    assert "primo" not in str(public_values(one)) and not differences(one, other)
    moved = [
        small_config(env__options={"api_key": word, "size": len(word)}) for word in ("k1", "k22")
    ]
    assert "k1" not in str(differences(*moved)) and list(differences(*moved)) == ["env.options"]


class Locked(HouseholdEnv):
    def __init__(self, api_key):
        if not api_key.startswith("Zq81"):
            raise RuntimeError(f"The key {api_key} was refused")
        super().__init__()
        self.api_key = api_key

    def describe(self):
        return {"url": f"https://host/?api_key={self.api_key}"}


gymnasium.register("Locked-v0", Locked)


def test_a_run_holds_no_secret_and_goes_on_with_a_new_one(tmp_path, monkeypatch, capsys, caplog):
    def train(key, updates):
        options = json.dumps({"api_key": key})
        flags = small_flags(env__id="Locked-v0", env__options=options, num_updates=updates)
        return main(["train", *flags, f"--workdir={tmp_path}/run"])

    assert (train(KEY, 1), train(KEY + "8", 2), train("not-real-at-all", 3)) == (0, 0, 1)
    evaluate = ["evaluate", f"--workdir={tmp_path}/run", f"--out={tmp_path}/kept"]
    assert main(evaluate) == 1
    monkeypatch.setenv("UNIOPSD_API_KEY", KEY)
    assert main(evaluate) == main(["report", str(tmp_path / "run")]) == 0

    said = "".join(capsys.readouterr()) + caplog.text
    assert "Set the variable UNIOPSD_API_KEY" in said and "not-real" not in said
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in files if b"not-real" in path.read_bytes()]
