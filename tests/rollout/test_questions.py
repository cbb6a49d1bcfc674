"""A data set's question reaches the model whole, or not at all."""

import json

import pytest

from tests.tokenizers_made import chat_with
from uniopsd import load_config
from uniopsd.env.environment import Environment
from uniopsd.errors import UserError
from uniopsd.rollout.questions import whole_questions


def kept(tmp_path, limit, skip=False, decorate=None):
    """The template adds 19 tokens to each row's 10, 81 or 82."""
    (tmp_path / "rows.csv").write_text("\n".join(["prompt", "a" * 10, "b" * 81, "c" * 82]))
    options = json.dumps({"file": str(tmp_path / "rows.csv"), "reward": None})
    keys = {"env.options": options, "rollout.skip_long_rows": skip}
    config = load_config("prompts_135m", keys)
    environment = Environment(config.env)
    tasks = environment.tasks("train")
    return whole_questions(environment, tasks, chat_with(limit=limit), config, decorate)


def test_a_long_row_is_refused_by_its_line(tmp_path):
    assert kept(tmp_path, 101) == ["1", "2", "3"]
    with pytest.raises(UserError, match=r"line 4: the prompt has 101 tokens.*skip_long_rows"):
        kept(tmp_path, 100)


def test_long_rows_may_be_left_out(tmp_path):
    assert kept(tmp_path, 100, skip=True) == ["1", "2"]
    assert kept(tmp_path, 100, skip=True, decorate="A skill. {}".format) == ["1"]
    with pytest.raises(UserError, match="No row's prompt fits"):
        kept(tmp_path, 25, skip=True)
