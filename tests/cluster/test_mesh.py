"""One device against eight simulated ones, each of which needs a process of its own."""

import json
import shutil

import pytest

from tests import faults
from tests.faults import UNEVEN, assert_close, tiny_config, tiny_flags
from uniopsd import cli
from uniopsd.training.start import train

EIGHT = "--xla_force_host_platform_device_count=8"


def on_eight_devices(workdir, **overrides):
    """The exit code and the output of `train`."""
    log = workdir.with_suffix(".log")
    flags = tiny_flags(workdir, **UNEVEN | overrides)
    code = faults.finish(faults.start("train", *flags, log=log, XLA_FLAGS=EIGHT))
    return code, log.read_text()


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    train(tiny_config(**UNEVEN), workdir := tmp_path_factory.mktemp("one"))
    return workdir


@pytest.fixture(scope="module")
def eight_by_one(tmp_path_factory):
    """The first update, on the default mesh, which takes all devices."""
    code, output = on_eight_devices(workdir := tmp_path_factory.mktemp("eight"), num_updates=1)
    assert code == 0, output
    return workdir


def mesh_of(workdir, step):
    shardings = json.loads((workdir / f"checkpoints/{step}/weights/_sharding").read_text())
    return json.loads(next(iter(shardings.values())))["shape"]


def test_eight_by_one_matches_one_device(one_device, eight_by_one):
    assert mesh_of(eight_by_one, 1) == [8, 1]
    assert faults.untimed_metrics(one_device)[1]["rollout/rows"] == 30
    assert_close(eight_by_one, one_device, update=1)


def test_two_by_two_matches_one_device(one_device, tmp_path):
    code, output = on_eight_devices(tmp_path, num_updates=1, mesh__fsdp=2, mesh__tensor=2)
    assert code == 0, output
    assert mesh_of(tmp_path, 1) == [2, 2]
    assert_close(tmp_path, one_device, update=1)


def test_an_accelerators_way_of_sampling_and_saving_memory_matches_one_cpu(tmp_path):
    settings = UNEVEN | {"num_updates": 1, "model__lora_rank": 4, "rollout__constrain": True}
    settings |= {"env__max_turns": 4}  # Enough for some episodes to be won.
    train(tiny_config(**settings), tmp_path / "cpu")
    settings |= {"batch__backend": "accelerator", "model__remat": "always", "model__layers": "scan"}
    settings |= {"mesh__fsdp": 4, "mesh__sampler_tensor": 2}
    code, output = on_eight_devices(tmp_path / "accelerator", **settings)
    assert code == 0, output
    assert_close(tmp_path / "accelerator", tmp_path / "cpu", update=1)


def test_a_checkpoint_from_eight_evaluates_on_one(eight_by_one, one_device, capsys):
    results = []
    for workdir in (eight_by_one, one_device):
        assert cli.main(["evaluate", f"--workdir={workdir}", "--step=1"]) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert results[0] == results[1] and results[0]["episodes"] == 10


def test_a_checkpoint_from_eight_trains_on_two(eight_by_one, one_device, tmp_path):
    shutil.copytree(eight_by_one, tmp_path, dirs_exist_ok=True)
    code, output = on_eight_devices(tmp_path, mesh__fsdp=2)
    assert code == 0 and "Resuming" in output, output
    assert mesh_of(tmp_path, 2) == [2, 1]
    assert_close(tmp_path, one_device, update=2)


@pytest.mark.parametrize(
    "mesh, message",
    [
        ({"mesh__tensor": 4}, "mesh.tensor=4 must divide the model's 2 KV heads"),
        ({"mesh__fsdp": 8, "mesh__tensor": 2}, "mesh.fsdp=8 by mesh.tensor=2 needs 16 devices"),
    ],
)
def test_an_impossible_mesh_is_refused_by_name(mesh, message, tmp_path):
    code, output = on_eight_devices(tmp_path / "run", **mesh)
    assert code == 1 and message in output and "Traceback" not in output
    assert not (tmp_path / "run").exists()
