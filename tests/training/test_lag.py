"""rollout.lag=1: which weights play, how the loss corrects for them, and that a run resumes."""

import functools
import threading

import numpy as np
import pytest
import transformers

from tests import models
from tests.faults import kept, outcome, tiny_config
from tests.runs import printed
from uniopsd import read_run, train
from uniopsd.cluster.signals import Stopped
from uniopsd.errors import UserError
from uniopsd.learn.losses import PolicyLoss
from uniopsd.learn.minibatches import minibatches
from uniopsd.records import Episode, Row, Scores, Turn
from uniopsd.rollout import source
from uniopsd.settings import freeze
from uniopsd.training import loop

VARIANTS = {"full": {}, "lora": {"model__lora_rank": 4}}


def lagged(variant="full", **overrides):
    settings = {"num_updates": 4, "eval__every": 2, "checkpoint__every": 1, "checkpoint__keep": 4}
    return tiny_config(rollout__lag=1, **settings | VARIANTS[variant] | overrides)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    @functools.cache
    def run(variant="full"):
        train(lagged(variant), workdir := tmp_path_factory.mktemp(variant))
        return workdir

    return run


def test_rows_name_the_weights_that_sampled_them(unbroken, tmp_path, capsys):
    run = read_run(unbroken())
    sampled_by = [{row["sampled_by"] for row in run.rows(update)} for update in (1, 2, 3, 4)]
    assert sampled_by == [{0}, {0}, {1}, {2}]
    rows = run.rows(4)
    rows = [*rows[:4], *[row for row in rows if row["teacher_prompt_ids"]][:4]]

    def under(step, prompt="prompt_ids"):
        out = tmp_path / f"{step}-{prompt}"
        printed(capsys, "export", f"--workdir={unbroken()}", f"--step={step}", f"--out={out}")
        model = transformers.AutoModelForCausalLM.from_pretrained(out, dtype="float32")
        pairs = [(row[prompt] or row["prompt_ids"], row["response_ids"]) for row in rows]
        scores = [models.torch_logprobs(model, *map(np.array, pair)) for pair in pairs]
        return np.concatenate([each.detach().numpy() for each in scores])

    def logged(field):
        return pytest.approx(np.concatenate([row[field] for row in rows]), abs=1e-4)

    older, present = under(2), under(3)
    assert np.abs(older - present).max() > 1e-2
    assert older == logged("sampler_logprobs")
    assert present == logged("logprobs")
    assert any(rows[-1]["gaps"]) and under(3, "teacher_prompt_ids") - present == logged("gaps")


def test_the_loss_clips_around_the_updates_start_and_weighs_by_the_sampler():
    sampled, start, now = np.log(np.float32([[0.1, 0.4, 0.2], [0.3, 0.2, 0.3], [0.45, 0.2, 0.15]]))
    ids = np.zeros(3, np.int32)
    episode = Episode("", "", 0, [], turns=[Turn("", ids, False, "", "", ids, sampled)])
    rows, scores = [Row(episode, 0, "", 0, 0)], [Scores(start, start, 0 * start, "", None)]
    config = freeze({}, {"rollout.lag": 1, "loss.kl": 0, "loss.entropy": 0})

    def one_each(logprobs, targets, config):
        return np.ones(3)

    ((example,),) = minibatches(rows, scores, np.float32([[1, 2, -1]]), config, 3, one_each)
    terms = PolicyLoss(config.loss, one_each)(now, np.zeros(3), example.targets)
    # The weights are 3 (capped at 2), 0.5 and 1.5. The ratios 1.5, 1 and 0.5 clip to 1.2, 1, 0.8.
    assert terms["policy"].tolist() == pytest.approx([-2 * 1.2, -0.5 * 2, 1.5 * 0.8])
    assert terms["auxiliary"].tolist() == pytest.approx([2, 0.5, 1.5])


def test_the_next_update_is_played_while_this_one_learns(tmp_path, monkeypatch):
    both = threading.Barrier(2, timeout=60)  # It breaks if one waits for the other to end.
    play_update, update, played = source.play_update, loop.update, []

    def play(collector, number, *arguments):
        played.append(number)
        if number == 2:
            both.wait()
        return play_update(collector, number, *arguments)

    def learn(state, **arguments):
        if state.update == 0:
            both.wait()
        return update(state, **arguments)

    monkeypatch.setattr(source, "play_update", play)
    monkeypatch.setattr(loop, "update", learn)
    train(lagged(num_updates=2), tmp_path)
    assert played == [1, 2]


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_run_that_is_extended_equals_an_unbroken_one(unbroken, tmp_path, variant):
    train(lagged(variant, num_updates=2), tmp_path)
    train(lagged(variant), tmp_path)
    assert outcome(tmp_path) == outcome(unbroken(variant))


def test_a_stop_while_playing_ahead_saves_the_update_that_was_learning(
    unbroken, tmp_path, monkeypatch
):
    play_update = source.play_update

    def play(collector, number, *arguments):
        if number == 3:
            raise Stopped("Stopped on request.")
        return play_update(collector, number, *arguments)

    with monkeypatch.context() as patch, pytest.raises(Stopped, match="from checkpoint 2"):
        patch.setattr(source, "play_update", play)
        train(lagged(checkpoint__every=0), tmp_path)
    assert kept(tmp_path) == ["0", "2"]
    train(lagged(), tmp_path)
    assert outcome(tmp_path) == outcome(unbroken())


def test_a_branch_without_lag_keeps_no_older_weights(unbroken, tmp_path):
    train(tiny_config(num_updates=3), tmp_path, f"{unbroken()}:2")
    assert (unbroken() / "checkpoints/3/lagged").exists()
    assert not list(tmp_path.glob("checkpoints/*/lagged"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "ocsd"}, "ocsd chooses rows .* Set rollout.lag=0"),
        ({"loss__importance_cap": 0}, "importance_cap=0 would not correct"),
        ({"rollout__lag": 2}, "rollout.lag must be at most 1"),
    ],
)
def test_a_lag_that_would_be_wrong_is_refused(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        train(tiny_config(**{"rollout__lag": 1} | settings), tmp_path)
    assert not list(tmp_path.iterdir())
