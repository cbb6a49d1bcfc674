import json

import pytest

from tests.data import unpacked
from uniopsd_envs.alfworld.env import ALFWorldEnv

KETTLE = (
    "train/pick_clean_then_place_in_recep-Kettle-None-CounterTop-15/trial_T20190908_085822_553819"
)


@pytest.fixture(scope="session")
def official():
    return unpacked("alfworld")


@pytest.fixture(scope="session")
def kettle_task():
    """Clean a kettle, which is on stoveburner 2, and put it on a countertop."""
    return KETTLE


@pytest.fixture(scope="session")
def kettle(official):
    """The content of that task's game file."""
    return json.loads((official / "json_2.1.1" / KETTLE / "game.tw-pddl").read_text())


@pytest.fixture
def save_trial(tmp_path):
    """Writes a trial in the official layout under tmp_path."""

    def save(task, game, task_type="pick_and_place_simple", folder=tmp_path):
        trial = folder / "json_2.1.1" / task
        trial.mkdir(parents=True)
        if task_type:
            (trial / "traj_data.json").write_text(json.dumps({"task_type": task_type}))
        if game is not None:
            content = game if isinstance(game, bytes) else json.dumps(game).encode()
            (trial / "game.tw-pddl").write_bytes(content)
        return trial

    return save


@pytest.fixture
def start(official):
    """Starts the kettle task, and gives the environment, its first prompt and its info."""

    def started(data_dir=official, **options):
        env = ALFWorldEnv(str(data_dir), **options)
        return env, *env.reset(options={"task": KETTLE})

    return started
