"""A real allocation that no machine can serve, in the second update."""

import jax.numpy as jnp
import pytest

from tests.faults import kept, outcome, tiny_config
from uniopsd import train
from uniopsd.errors import UserError
from uniopsd.rollout import source
from uniopsd.training import scoring, update

SHORT = {"num_updates": 2, "eval__every": 0, "checkpoint__every": 0}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    train(tiny_config(**SHORT), workdir := tmp_path_factory.mktemp("unbroken"))
    return outcome(workdir)


@pytest.mark.parametrize(
    ("module", "function", "message"),
    [
        (source, "with_signal", r"`rollout` .* Lower rollout.slots, which is \d+"),
        (scoring, "_verdicts", r"`teacher` .* Lower batch.tokens, which is \d+"),
        (update, "optimise", r"`learn` .* model.remat=always, or lower batch.tokens"),
    ],
)
def test_the_message_names_the_phase_and_the_key_and_the_run_goes_on(
    unbroken, tmp_path, monkeypatch, module, function, message
):
    original, calls = getattr(module, function), iter((1, 2))

    def greedy(*arguments):
        if next(calls) == 2:
            jnp.zeros((2**25, 2**25)).block_until_ready()
        return original(*arguments)

    expected = f"Memory ran out in the phase {message}.* goes on from checkpoint 1"
    with monkeypatch.context() as patch, pytest.raises(UserError, match=expected):
        patch.setattr(module, function, greedy)
        train(tiny_config(**SHORT), tmp_path)
    assert kept(tmp_path) == ["0", "1"]
    train(tiny_config(**SHORT), tmp_path)
    assert outcome(tmp_path) == unbroken
