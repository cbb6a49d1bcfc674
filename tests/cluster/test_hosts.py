"""Two processes on loopback, each with one device."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import time

import pytest

from tests import faults
from tests.data import ROOT
from tests.faults import UNEVEN, assert_close, tiny_config, tiny_flags
from tests.runs import command
from uniopsd.errors import UserError
from uniopsd.training.start import train

TIMEOUT = 30
# With one task to evaluate, the second host has no episode.
SETTING = UNEVEN | {"eval__every": 1, "eval__episodes": 1, "checkpoint__keep": 9}


@contextlib.contextmanager
def two_hosts(workdirs, **overrides):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    mesh = {"mesh__coordinator": address, "mesh__hosts": 2, "mesh__timeout": TIMEOUT}
    direct = {key: x for key, x in os.environ.items() if "_proxy" not in key.lower()}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    flags = (
        tiny_flags(workdir, mesh__host=host, **SETTING | mesh | overrides)
        for host, workdir in enumerate(workdirs)
    )
    hosts = [subprocess.Popen(command("train", *x), env=direct, **options) for x in flags]
    try:
        yield hosts
    finally:
        for host in hosts:
            host.kill()
            host.communicate()


def ended(host):
    out, errors = host.communicate(timeout=600)
    return host.returncode, out, errors


def wait_for_update(update, workdir, hosts):
    def failed():
        return [ended(host)[2] for host in hosts if host.poll() is not None]

    faults.wait_until(lambda: faults.logged_updates(workdir) >= update or failed(), 600)
    assert faults.logged_updates(workdir) >= update, [ended(host)[2] for host in hosts]


def test_two_hosts_stop_together_resume_and_match_one(tmp_path):
    workdir, alone = tmp_path / "two", tmp_path / "one"
    with two_hosts([workdir] * 2, num_updates=999) as hosts:
        wait_for_update(1, workdir, hosts)
        hosts[1].terminate()
        for code, _, errors in map(ended, hosts):
            assert code == 1 and "Host 1: Stopped on request. The same command" in errors, errors
    stopped = faults.logged_updates(workdir)
    assert str(stopped) in faults.kept(workdir)

    with two_hosts([workdir] * 2, num_updates=stopped + 1) as hosts:
        (code, out, errors), follower = map(ended, hosts)
    assert code == 0 and json.loads(out.splitlines()[-1])["updates"] == stopped + 1, errors
    assert follower[0] == 0 and "updates" not in follower[1], follower[2]

    train(tiny_config(**SETTING | {"num_updates": stopped + 1}), alone)
    for update in (1, stopped + 1):
        assert_close(workdir, alone, update)
    two, one = ([x["eval/success"] for x in faults.untimed_metrics(y)] for y in (workdir, alone))
    assert two == one


@pytest.mark.parametrize("lost", [0, 1])
def test_a_host_without_a_task_keeps_step_and_none_outlives_a_killed_host(tmp_path, lost):
    with two_hosts(
        [tmp_path] * 2, num_updates=999, rollout__tasks=1, rollout__group_size=15
    ) as hosts:
        wait_for_update(2, tmp_path, hosts)
        hosts[lost].send_signal(signal.SIGKILL)
        start = time.monotonic()
        code, _, errors = ended(hosts[1 - lost])
    assert time.monotonic() - start < 3 * TIMEOUT
    assert code != 0 and re.search("Lost contact|heartbeat|leader task", errors), errors
    assert faults.untimed_metrics(tmp_path)[2]["rollout/episodes"] == 15


def test_a_folder_that_is_not_shared_is_an_error(tmp_path):
    with two_hosts([tmp_path / "first", tmp_path / "second"]) as hosts:
        for code, _, errors in map(ended, hosts):
            assert code == 1 and "Host 1 does not see the folder" in errors, errors
    assert not list(tmp_path.iterdir())


def test_hosts_with_different_configs_are_told_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr("uniopsd.cluster.hosts.gather", lambda mine: [mine, mine | {"seed": 7}])
    with pytest.raises(UserError, match=r"Host 1 differs from host 0 in seed\."):
        train(tiny_config(), tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_the_slurm_script_tells_each_node_its_place(tmp_path):
    stand_ins = {"srun": 'shift; SLURM_PROCID=1 "$@"', "uniopsd": 'printf "%s\\n" "$@"'}
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "123456", "SLURM_JOB_NUM_NODES": "2", "SLURM_CPUS_ON_NODE": "4"}
    job |= {"COORDINATOR_IP": "127.0.0.1", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    words = subprocess.check_output([ROOT / "launch/slurm.sh", "--workdir=a b"], env=job, text=True)
    mesh = "coordinator=127.0.0.1:23456", "hosts=2", "host=1"
    assert words.splitlines() == ["train", "--workdir=a b", *(f"--config.mesh.{x}" for x in mesh)]
