import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from tests.data import CACHE
from uniopsd.records import Episode, Row, Turn

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["UNIOPSD_CACHE"] = str(CACHE / "uniopsd")
# Tests that do not go through a command share its compiled programs too.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE / "uniopsd" / "compiled")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

MAPPINGS = Path("/proc/self/maps")


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_programs():
    """Drops earlier files' programs before they use up the process's memory mappings.

    Linux allows 65,530, a file of tests can add 9,000, and XLA crashes when it gets no more.
    """
    if "jax" in sys.modules and MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 25_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture
def episode_rows():
    """Makes the rows of an episode that ran `actions`."""

    def make(group, number, actions, won=False, task=None, prompt="", hint=None):
        nothing = np.zeros(0, np.int32)
        turns = [Turn(prompt, nothing, False, "", "", nothing, nothing, x) for x in actions]
        episode = Episode(task or group, group, number, [0], turns=turns, won=won, skill_hint=hint)
        return [Row(episode, index, "", 0.0, 0.0) for index in range(len(turns))]

    return make
