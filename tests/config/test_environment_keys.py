"""Keys that an environment declares beside itself."""

import dataclasses
import json
import pickle
import re

import gymnasium
import pytest

from tests.data import ROOT
from tests.runs import cli, read_lines, results, small_flags
from uniopsd import UserError, environment_settings, load_config, setting
from uniopsd.config import flatten, path_options
from uniopsd.env.environment import open_environment
from uniopsd.settings import differences, freeze
from uniopsd_envs.household import HouseholdEnv

PAGE = (ROOT / "docs/how-to/environments.md").read_text()
ERRANDS, ROOMS = re.findall(r"```python\n(.*?)```", PAGE, re.S)[:2]


class Names(HouseholdEnv):
    def __init__(self, top_k=9, goals="mine", search="mine"):
        self.given = top_k, goals, search


@environment_settings("Declares-v0")
class DeclaredSettings:
    search: int = setting(2, "A name that ALFWorld has too", most=5)


gymnasium.register("Names-v0", Names)
gymnasium.register("Declares-v0", Names)


def given(name, **overrides):
    overrides = {f"env.{key}": value for key, value in overrides.items()}
    config = load_config("quickstart", {"env.id": f"{__name__}:{name}-v0", **overrides})
    return open_environment(config).env.unwrapped.given


def test_a_constructor_gets_its_own_keys_and_those_that_are_set_and_that_it_names():
    assert given("Names") == (9, "mine", "mine")
    assert given("Names", top_k="7", goals="human") == (7, "human", "mine")
    assert given("Declares") == (9, "mine", 2)
    assert given("Declares", search="4")[2] == 4
    with pytest.raises(UserError, match=r"env\.search must be at most 5"):
        given("Declares", search="6")


def test_a_key_that_is_set_and_ignored_is_pointed_out(caplog):
    open_environment(load_config("quickstart"))
    assert not caplog.text
    open_environment(load_config("quickstart", {"env.goals": "human", "env.history_length": 5}))
    assert caplog.messages == [
        "env.history_length is set to 5, and uniopsd_envs:Household-v0 ignores it.",
        "env.goals is set to 'human', and uniopsd_envs:Household-v0 ignores it.",
    ]


def test_the_section_is_a_dataclass_with_the_keys_of_its_environment_alone():
    section = dataclasses.replace(load_config("searchqa_3b").env, top_k=5)
    assert (section.retriever, section.max_turns, section.top_k) == ("bm25", 4, 5)
    assert pickle.loads(pickle.dumps(section)) == section and not hasattr(section, "goals")
    shop = {"env.id": "uniopsd_envs:WebShop-v0"}
    assert freeze(load_config("alfworld_3b"), shop) == load_config("alfworld_3b", shop)


def test_the_defaults_that_an_old_run_stored_for_other_environments_are_no_difference():
    config = load_config("quickstart")
    old = freeze(flatten(config) | {"env.top_k": 3, "env.retriever_url": ""}, stored=True)
    assert old.env.top_k == 3 and not differences(old, config)


def test_a_server_may_move_but_not_come_or_go():
    none, one, other = (
        load_config("searchqa_3b", {"env.retriever_url": x}) for x in ("", "a", "b")
    )
    assert not differences(one, other)
    assert differences(none, one) == {"env.retriever_url": ("", "a")}


@pytest.mark.parametrize("name", ["data_dir", "max_turns"])
def test_a_name_that_every_config_has_cannot_be_declared(name):
    with pytest.raises(UserError, match=f"env.{name}, which every config has"):
        environment_settings("Other-v0")(
            type("Keys", (), {"__annotations__": {name: int}, name: setting(1, "")})
        )


def test_the_docs_keys_reach_workers_and_the_run_opens_without_their_module(tmp_path):
    (tmp_path / "errands.py").write_text(ERRANDS)
    (tmp_path / "rooms.py").write_text(ROOMS)
    flags = small_flags(env__id="rooms:Rooms-v0", env__rooms=3, rollout__workers=1, num_updates=1)
    results(cli("train", *flags, "--workdir=run", cwd=tmp_path))
    rows = read_lines(tmp_path / "run/rows/000001.jsonl")
    assert {row["task_id"] for row in rows} == {"bed", "desk", "sink"}
    refused = cli("train", "--workdir=run", "--config.env.rooms=2", cwd=tmp_path)
    assert "env.rooms was 3, now 2" in refused.stderr
    assert len(results(cli("credit", tmp_path / "run"))) == len(rows)


def test_paths_in_options_are_absolute_and_may_move_only_if_the_old_ones_are_gone(
    tmp_path, monkeypatch
):
    path_options("Names-v0", "file")
    part = {"id": f"{__name__}:Names-v0", "options": {"file": "a.jsonl", "other": "a.jsonl"}}

    def loaded_in(folder):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.jsonl").touch()
        monkeypatch.chdir(tmp_path / folder)
        options = {"file": "a.jsonl", "environments": {"one": part}}
        return load_config("quickstart", {"env.id": part["id"], "env.options": options})

    here, there = loaded_in("here"), loaded_in("there")
    options, path = json.loads(here.env.options), str(tmp_path / "here/a.jsonl")
    assert options["file"] == path
    assert options["environments"]["one"]["options"] == {"file": path, "other": "a.jsonl"}
    assert list(differences(here, there)) == ["env.options"]
    (tmp_path / "here/a.jsonl").unlink()
    assert not differences(here, there)
