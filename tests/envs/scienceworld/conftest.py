import contextlib

import pytest


@pytest.fixture(scope="module")
def simulator():
    """Keeps one JVM running for all the tests of a file."""
    pytest.importorskip("scienceworld")
    from uniopsd_envs.scienceworld.simulator import shared_simulator

    running = shared_simulator()
    yield running
    running.jvm.kill()


@pytest.fixture
def make_env(simulator):
    from uniopsd_envs.scienceworld.env import ScienceWorldEnv

    with contextlib.ExitStack() as stack:

        def make(task, **options):
            env = stack.enter_context(ScienceWorldEnv(**options))
            return env, *env.reset(options={"task": task})

        yield make
