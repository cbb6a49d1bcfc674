"""Old GPUs, mixed libraries and Slurm's ways of handing out GPUs, without any of them."""

import dataclasses
import types
from unittest import mock

import jax
import numpy as np
import pytest

from uniopsd.cluster import cuda, hosts, placement, slurm
from uniopsd.config import MeshConfig
from uniopsd.errors import UserError
from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.sharding import make_mesh
from uniopsd.settings import freeze


def spec_on(kind, capability, settings, model="builtin:household", gigabytes=16):
    device = types.SimpleNamespace(
        platform="gpu", device_kind=kind, compute_capability=capability, process_index=0
    )
    mesh = make_mesh(1, 1)
    cuda.warn_of_no_bfloat16.cache_clear()
    architecture = read_architecture(read_model_config(model))
    with mock.patch.dict(vars(mesh), devices=np.array([[device]])):
        return placement.model_spec(freeze(settings), architecture, mesh, int(gigabytes * 1e9))


@pytest.mark.parametrize(
    ("gigabytes", "settings", "chosen"),
    [
        (78, {}, (False, 4096, 64)),  # 55.5 GB of weights and sums, and 11.3 of activations
        (78, {"rollout.lag": 1}, (True, 4096, 32)),  # A lag adds two copies of 6.2 GB.
        (70, {}, (True, 4096, 64)),
        (23, {"model.lora_rank": 16}, (True, 4096, 32)),  # 12.7 GB of weights, and 94 MB a slot
        (14, {"model.lora_rank": 16}, (True, 2048, 4)),
        (23, {"model.lora_rank": 16, "model.remat": "never"}, (False, 4096, 32)),
    ],
)
def test_sizes_follow_from_the_cards_memory(gigabytes, settings, chosen):
    spec = spec_on("card", "8.9", settings, "Qwen/Qwen2.5-3B-Instruct", gigabytes)
    assert (spec.remat, spec.backend.tokens, spec.backend.slots) == chosen


@pytest.mark.parametrize(
    ("kind", "capability", "asked", "settled", "said"),
    [
        ("Tesla T4", "7.5", "auto", ("float32", "xla"), "T4 has no bfloat16, so the model"),
        ("Tesla V100", "7.0", "auto", ("float32", "xla"), "computes in float32"),
        ("Tesla T4", "7.5", "bfloat16", ("bfloat16", "xla"), "XLA emulates it"),
        ("Tesla T4", "7.5", "float32", ("float32", "xla"), ""),
        ("A100", "8.0", "auto", ("bfloat16", "cudnn"), ""),
        ("B200", "10.0", "auto", ("bfloat16", "cudnn"), ""),
    ],
)
def test_the_type_and_the_kernel_are_what_the_gpu_has(
    caplog, kind, capability, asked, settled, said
):
    spec = spec_on(kind, capability, {"model.dtype": asked})
    assert (spec.dtype, spec.attention) == settled
    assert said in caplog.text and bool(said) == bool(caplog.text)


def test_libraries_for_two_versions_of_cuda_are_named():
    of_pytorch = {"nvidia-cudnn-cu13": "9.24.0.43", "nvidia-cuda-nvrtc": "13.0.88"}
    of_cuda12 = {"nvidia-cudnn-cu12": "9.19.0.56", "nvidia-cuda-nvrtc-cu12": "12.9.86"}
    assert cuda.library_conflict(of_pytorch) == cuda.library_conflict(of_cuda12) == ""
    assert cuda.library_conflict(of_pytorch | of_cuda12).startswith("cuDNN, NVRTC: installed for")


def task(visible, tasks, local_id, node=0, **more):
    return {
        "CUDA_VISIBLE_DEVICES": visible,
        "SLURM_STEP_TASKS_PER_NODE": tasks,
        "SLURM_NODEID": str(node),
        "SLURM_LOCALID": str(local_id),
        **more,
    }


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        (task("0", "8(x2)", 5, SLURM_GPUS_PER_TASK="1"), [0]),
        (task("3", "4", 3), [0]),  # --gpu-bind=single:1
        (task("0,1", "2", 1, SLURM_GPUS_PER_TASK="a100:2"), [0, 1]),
        (task("0,1", "2", 1, SLURM_TRES_PER_TASK="cpu=8,gres/gpu:a100=2"), [0, 1]),
        (task("0,1", "2", 1, SLURM_TRES_PER_TASK="gres:gpu:2"), [0, 1]),
        (task("0,1,2,3", "4", 2, SLURM_GPUS_PER_TASK="1"), [2]),  # --gpu-bind=none
        (task("0,1,2,3", "4(x2)", 3, node=1), [3]),  # --gpus-per-node, a task for each
        (task("4,5,6,7", "1(x2)", 0, node=1), [0, 1, 2, 3]),
        (task("0,1,2,3", "4(x2),2", 1, node=2), [2, 3]),
        (task("0,1", "2", 1, JAX_LOCAL_DEVICE_IDS="0"), None),
        ({}, None),  # a TPU pod
    ],
)
def test_each_task_takes_its_own_gpus(variables, gpus):
    assert slurm.local_gpus(variables) == gpus


def test_gpus_that_would_stay_idle_are_refused():
    with pytest.raises(UserError, match="3 tasks cannot share this node's 4 GPUs"):
        slurm.local_gpus(task("0,1,2,3", "3", 0))


def test_jax_is_told_the_tasks_gpus_and_listens_on_the_first_node_alone(monkeypatch):
    told = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda **arguments: told.update(arguments))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    job = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "localhost", "JAX_COORDINATOR_PORT": "4321"}
    job |= {"SLURM_NTASKS": "8", "SLURM_PROCID": "5", "SLURM_STEP_NUM_NODES": "1"}
    for name, value in task("0", "8", 5, SLURM_GPUS_PER_TASK="1", **job).items():
        monkeypatch.setenv(name, value)
    hosts.join(dataclasses.replace(MeshConfig(), distributed=True))
    assert told["local_device_ids"] == [0]
    assert told["coordinator_bind_address"] == told["coordinator_address"] == "localhost:4321"
