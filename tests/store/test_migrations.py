"""A stored run keeps the values that it ran with, where a default has changed since."""

import json

from uniopsd.config import nested
from uniopsd.settings import differences, freeze, load_config
from uniopsd.store.migrations import defaults_of_run, stored_config


def as_released(config):
    sections = nested(config)
    sections["env"] |= {"title_nouns": "auto", "win_threshold": 0.0}
    return sections


def test_the_command_that_began_an_old_run_still_describes_it():
    today = load_config("webshop_3b")
    stored = stored_config(as_released(today), {"title_nouns": "words"})
    assert (today.env.title_nouns, today.env.win_threshold) == ("spacy", None)
    assert (stored.env.title_nouns, stored.env.win_threshold) == ("words", 0)
    assert not differences(stored, freeze(today, defaults_of_run(stored, today)))
    chosen = load_config("webshop_3b", {"env.win_threshold": 0.5})
    resumed = freeze(chosen, defaults_of_run(stored, chosen))
    assert differences(stored, resumed) == {"env.win_threshold": (0, 0.5)}


def test_a_run_from_before_a_key_has_its_first_default_and_a_new_run_its_own():
    sections = nested(load_config("quickstart"))
    assert stored_config(json.loads(json.dumps(sections)), {}).env.win_threshold is None
    del sections["env"]["win_threshold"]
    assert stored_config(sections, {}).env.win_threshold == 0


def test_a_shop_in_a_mixture_keeps_its_rule_for_nouns():
    options = {"environments": {"shop": {"id": "uniopsd_envs:WebShop-v0"}}}
    config = load_config("quickstart", {"env.id": "uniopsd_envs:Mix-v0", "env.options": options})
    stored = stored_config(as_released(config), {"shop": {"title_nouns": "words"}})
    assert json.loads(stored.env.options)["environments"]["shop"]["title_nouns"] == "words"
    assert not hasattr(stored.env, "title_nouns")
