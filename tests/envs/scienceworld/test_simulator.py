"""Episodes that share a JVM play as they would alone, and its failures are never rewards."""

import os
import subprocess
import sys
import threading

import psutil
import pytest

pytest.importorskip("scienceworld")

from benchmarks.scienceworld import speed
from uniopsd.env.pool import Pool
from uniopsd.settings import load_config
from uniopsd_envs.scienceworld import jvm
from uniopsd_envs.scienceworld import simulator as simulator_module
from uniopsd_envs.scienceworld.env import ScienceWorldEnv

KITCHEN = ["open door to kitchen", "go to kitchen"]
# The sink makes new objects, heat depends on their order, and bees fly at random.
SCRIPTS = {
    "sciworld_0": [
        *KITCHEN,
        *("open cupboard", "move metal pot to sink", "activate sink", "move metal pot to stove"),
        *("activate stove", "wait1", "use thermometer on water in metal pot", "Task", "objects"),
    ],
    "sciworld_4629": [
        *("open door to greenhouse", "go to greenhouse", "open bee hive", "look around", "wait1"),
        *("look around", "open door to outside", "go to outside", "help", "look around", "objects"),
    ],
}


def seen(info):
    return info["anchor"], round(100 * info["score"])


@pytest.fixture(scope="module")
def by_the_package():
    """Each script's observations and scores, by the package's own calls."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in speed.package_variables().items():
            patch.setenv(name, value)
        env = speed.start_package()
    try:
        return {task: speed.replay(env, task, SCRIPTS[task]) for task in reversed(SCRIPTS)}
    finally:
        speed.stop_package(env)


def play_in_turns(make_env, scripts):
    envs, played = {}, {}
    for task in scripts:
        envs[task], _, info = make_env(task)
        played[task] = [seen(info)]
    for actions in zip(*scripts.values(), strict=True):
        for task, action in zip(scripts, actions, strict=True):
            played[task].append(seen(envs[task].step(f"<action>{action}</action>")[4]))
    return played


def jvms_below(pid):
    children = psutil.Process(pid).children(recursive=True)
    return [child for child in children if child.status() != "zombie" and child.name() == "java"]


def test_episodes_that_take_turns_read_what_the_package_gives_each_alone(make_env, by_the_package):
    assert play_in_turns(make_env, SCRIPTS) == by_the_package


def test_each_world_keeps_its_own_generator_and_count(make_env, simulator):
    def globals_after_a_step(env):
        env.step("<action>wait1</action>")
        return simulator._generator.get().nextLong(), simulator._objects_made.get()

    alone, _, _ = make_env("sciworld_0")
    expected = globals_after_a_step(alone)
    interrupted, _, _ = make_env("sciworld_0")
    other, _, _ = make_env("sciworld_1441")
    assert all(a != b for a, b in zip(globals_after_a_step(other), expected, strict=True))
    assert globals_after_a_step(interrupted) == expected


def test_worlds_beyond_the_bound_are_made_again(
    make_env, simulator, by_the_package, monkeypatch, caplog
):
    monkeypatch.setattr(simulator_module, "MOST_WORLDS", 1)
    played = play_in_turns(make_env, {task: actions[:3] for task, actions in SCRIPTS.items()})
    assert played == {task: steps[:4] for task, steps in by_the_package.items()}
    assert len(simulator._worlds) == 1
    assert caplog.text.count("Raise rollout.workers") == 1


@pytest.mark.parametrize("caught_by_the_simulator", [True, False])
def test_an_action_that_meets_a_bug_is_undone(make_env, simulator, caught_by_the_simulator, caplog):
    env, _, _ = make_env("sciworld_0")
    env.step("<action>open door to kitchen</action>")
    agent = simulator._worlds[env._episode].agent
    if caught_by_the_simulator:
        agent.setErrorState("java.lang.StackOverflowError")
    else:
        agent.agent().removeAndResetContainer()
    _, reward, terminated, _, info = env.step("<action>close door to kitchen</action>")
    assert (reward, terminated, info["valid"], info["score"]) == (0, False, True, 0)
    assert (info["anchor"], info["metrics"]) == ("Nothing happens.", {"simulator_errors": 1})
    assert "is undone" in caplog.text
    assert env.step("<action>go to kitchen</action>")[4]["anchor"] == "You move to the kitchen."


def test_the_gateway_listens_on_loopback_alone(simulator):
    sockets = psutil.Process(simulator.jvm.process.pid).net_connections()
    [listening] = [socket.laddr.ip for socket in sockets if socket.status == "LISTEN"]
    assert listening.removeprefix("::ffff:") == "127.0.0.1"
    assert "--enable-auth" in psutil.Process(simulator.jvm.process.pid).cmdline()


def test_the_heap_is_bounded_and_running_out_of_it_is_a_crash(monkeypatch):
    monkeypatch.setenv("_JAVA_OPTIONS", "-Xmx4g")
    machine = jvm.JVM()
    with pytest.raises(jvm.SimulatorCrash, match="OutOfMemoryError"), machine.calls():
        machine.java.StringBuilder(2**30)
    assert not machine.running


def test_the_pool_plays_on_after_the_jvm_is_killed(by_the_package, monkeypatch, caplog):
    task = "sciworld_0"
    monkeypatch.setattr(simulator_module, "_BY_PROCESS", type(simulator_module._BY_PROCESS)())
    others = jvms_below(os.getpid())
    played = [[], []]
    with Pool(load_config("scienceworld_tiny", {"rollout.workers": 0})) as pool:
        for episode in range(2):
            pool.start(episode, task, group=0)
        for turn in range(4):
            pool.send()
            for episode, step in pool.receive():
                played[episode].append((step.anchor, step.score))
                assert step.reward == 0
                if not step.done:
                    pool.respond(episode, f"<action>{SCRIPTS[task][turn]}</action>")
            [started] = set(jvms_below(os.getpid())) - set(others)
            if turn == 1:
                started.suspend()  # so that it dies in the middle of the next call
                threading.Timer(0.3, started.kill).start()
    assert played == [by_the_package[task][:4]] * 2
    assert "ScienceWorld's JVM failed" in caplog.text
    assert jvms_below(os.getpid()) == others


def test_the_jvm_dies_with_a_process_that_is_killed():
    script = (
        f"from {ScienceWorldEnv.__module__} import ScienceWorldEnv\n"
        "env = ScienceWorldEnv(); env.reset(seed=0); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        [java] = jvms_below(process.pid)
        process.kill()
    for _ in range(100):
        if not psutil.wait_procs([java], timeout=0.1)[1] or java.status() == "zombie":
            return
    java.kill()
    pytest.fail("The JVM outlived its process.")
