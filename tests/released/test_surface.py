"""A program written against a release keeps working. The surface may grow, and never shrink."""

import json
from pathlib import Path

import pytest

from tests.released import surface
from uniopsd import default_config, load_config
from uniopsd.config import flatten

RELEASES = {
    commit: json.loads(Path(__file__).with_name(f"surface_{commit}.json").read_text())
    for commit in ("c399406", "752d3c9")
}
# Their default became 0, which chooses. They set speed and memory, and no result.
CHOSEN = "rollout.burst", "batch.tokens", "batch.sizes", "batch.streams"


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface.surface()))


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


def test_a_name_takes_what_it_took(released, today):
    def named(description):
        return [x for x in description.get("parameters", []) if x[1] != "VAR_KEYWORD"]

    def takes_any_keyword(description):
        return len(named(description)) < len(description.get("parameters", []))

    for name, old in released["names"].items():
        new, count = today["names"][name], len(named(old))
        assert named(new)[:count] == named(old), name
        assert all(default is not None for _, _, default in named(new)[count:]), name
        assert takes_any_keyword(new) or not takes_any_keyword(old), name
        assert set(old.get("members", ())) <= set(new.get("members", ())), name


def test_a_command_keeps_its_flags_and_needs_no_more(released, today):
    for command, old in released["commands"].items():
        new = today["commands"][command]
        for flag, was in old.items():
            assert (new[flag]["nargs"], new[flag]["default"]) == (was["nargs"], was["default"])
            assert set(was["choices"]) <= set(new[flag]["choices"])
        assert all(old.get(flag, {}).get("required") for flag, x in new.items() if x["required"])


def test_keys_keep_their_defaults_and_choices(released, today):
    kept = {key: value for key, value in released["keys"].items() if key not in CHOSEN}
    assert kept.items() <= today["keys"].items()
    assert set(released["methods"]) <= set(today["methods"])
    for key, choices in released["choices"].items():
        assert set(choices) <= set(today["choices"][key])


def test_every_key_is_a_flag_and_an_attribute_whatever_the_environment():
    keys = RELEASES["c399406"]["keys"]
    flags = {key: str(value) for key, value in keys.items() if key != "env.id"}
    frozen, editable = load_config("quickstart", flags), default_config()
    for key, value in keys.items():
        assert key in CHOSEN or editable[key] == value
        if key in flags:
            parent, _, name = key.rpartition(".")
            assert getattr(getattr(frozen, parent, frozen), name) == flatten(frozen)[key] == value


def test_the_keys_of_752d3c9_are_flags_and_attributes():
    keys = RELEASES["752d3c9"]["keys"]
    frozen = load_config("alfworld_3b", {key: str(value) for key, value in keys.items()})
    editable = default_config()
    for key, value in keys.items():
        parent, _, name = key.rpartition(".")
        assert getattr(getattr(frozen, parent, frozen), name) == editable[key] == value, key


def test_shipped_configs_describe_the_experiments_that_they_did(released, today):
    assert released["configs"].items() <= today["configs"].items()


def test_methods_bring_the_constants_that_they_did(today):
    keys = RELEASES["752d3c9"]["keys"]
    for name, constants in RELEASES["752d3c9"]["constants"].items():
        brought = {key: value for key, value in today["constants"][name].items() if key in keys}
        assert constants.items() <= today["constants"][name].items(), name
        assert all(key in constants or value == keys[key] for key, value in brought.items()), name


def test_environments_keep_their_options_and_need_no_more(today):
    for name, old in RELEASES["752d3c9"]["environments"].items():
        new = today["environments"][name]
        for option, default in old.items():
            assert option in new and default in (None, new[option]), (name, option)
        assert all(option in old for option, default in new.items() if default is None), name
