import numpy as np
import pytest

from uniopsd.records import Episode, Row, Turn


@pytest.fixture
def episode_rows():
    """Makes the rows of an episode that ran `actions`."""

    def make(group, number, actions, won=False, task=None, prompt="", hint=None):
        nothing = np.zeros(0, np.int32)
        turns = [Turn(prompt, nothing, False, "", "", nothing, nothing, x) for x in actions]
        episode = Episode(task or group, group, number, [0], turns=turns, won=won, skill_hint=hint)
        return [Row(episode, index, "", 0.0, 0.0) for index in range(len(turns))]

    return make
