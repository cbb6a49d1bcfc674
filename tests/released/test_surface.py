"""A program written against a release keeps working. The surface may grow, and never shrink."""

import json
from pathlib import Path

import pytest

from tests.released import surface
from uniopsd import default_config, load_config
from uniopsd.config import flatten

RELEASED = json.loads(Path(__file__).with_name("surface_1.json").read_text())
# Their default became 0, which chooses. They set speed and memory, and no result.
CHOSEN = "rollout.burst", "batch.tokens", "batch.sizes", "batch.streams"


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface.surface()))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_takes_what_it_took(name, today):
    old, new = RELEASED["names"][name], today["names"][name]
    parameters, count = new.get("parameters", []), len(old.get("parameters", []))
    assert parameters[:count] == old.get("parameters", [])
    assert all(default is not None for _, _, default in parameters[count:])
    assert set(old.get("members", ())) <= set(new.get("members", ()))


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_flags_and_needs_no_more(command, today):
    old, new = RELEASED["commands"][command], today["commands"][command]
    for flag, was in old.items():
        assert (new[flag]["nargs"], new[flag]["default"]) == (was["nargs"], was["default"])
        assert set(was["choices"]) <= set(new[flag]["choices"])
    assert all(old.get(flag, {}).get("required") for flag, x in new.items() if x["required"])


def test_keys_keep_their_defaults_and_choices(today):
    kept = {key: value for key, value in RELEASED["keys"].items() if key not in CHOSEN}
    assert kept.items() <= today["keys"].items()
    assert set(RELEASED["methods"]) <= set(today["methods"])
    for key, choices in RELEASED["choices"].items():
        assert set(choices) <= set(today["choices"][key])


def test_every_key_is_a_flag_and_an_attribute_whatever_the_environment():
    flags = {key: str(value) for key, value in RELEASED["keys"].items() if key != "env.id"}
    frozen, editable = load_config("quickstart", flags), default_config()
    for key, value in RELEASED["keys"].items():
        assert key in CHOSEN or editable[key] == value
        if key in flags:
            parent, _, name = key.rpartition(".")
            assert getattr(getattr(frozen, parent, frozen), name) == flatten(frozen)[key] == value


def test_shipped_configs_describe_the_experiments_that_they_did(today):
    assert RELEASED["configs"].items() <= today["configs"].items()
