"""Train, resume and export, with every choice of attention. It needs no PyTorch."""

import numpy as np
import pytest
import safetensors.numpy

from tests.faults import stored
from tests.runs import printed, read_lines, small_config, small_flags
from uniopsd import train
from uniopsd.model import kernels

WIDE = {"batch__tokens": 256, "batch__lane_tokens": 256, "num_updates": 1, "rollout__tasks": 2}
WIDE |= {"env__max_turns": 2, "method": "grpo", "loss__kl": 0}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    train(small_config(**WIDE, model__attention="xla"), folder := tmp_path_factory.mktemp("xla"))
    return folder


def assert_same_update(folder, plain):
    ours, theirs = (read_lines(x / "metrics.jsonl")[1] for x in (folder, plain))
    assert ours["optim/grad_norm"] == pytest.approx(theirs["optim/grad_norm"], rel=1e-3)
    assert ours["loss/entropy"] == pytest.approx(theirs["loss/entropy"], rel=1e-4)


@pytest.mark.parametrize("attention", ["auto", "cudnn", "cudnn_rows", "splash"])
def test_every_choice_makes_the_same_update(tmp_path, plain, attention, caplog):
    train(small_config(**WIDE, model__attention=attention), tmp_path)
    assert_same_update(tmp_path, plain)
    assert "XLA takes its place" not in caplog.text


def test_cudnns_cache_makes_the_same_update(tmp_path, plain):
    train(
        small_config(**WIDE, model__decode_attention="cudnn", batch__backend="accelerator"),
        tmp_path,
    )
    assert_same_update(tmp_path, plain)


def test_train_falls_back_from_a_wrong_kernel(tmp_path, plain, monkeypatch, caplog):
    monkeypatch.setitem(kernels.KERNELS, "cudnn", kernels.Kernel(for_packs=lambda q, *_: q))
    train(small_config(**WIDE, model__attention="cudnn"), tmp_path)
    assert "XLA takes its place" in caplog.text
    assert_same_update(tmp_path, plain)


def test_a_run_resumes_with_another_kernel_and_exports(plain, tmp_path, capsys):
    flags = small_flags(**WIDE | {"num_updates": 2, "model__attention": "cudnn"})
    assert printed(capsys, "train", *flags, f"--workdir={plain}")[0]["updates"] == 2
    printed(capsys, "export", f"--workdir={plain}", f"--out={tmp_path}/out")
    exported = safetensors.numpy.load_file(tmp_path / "out/model.safetensors")
    np.testing.assert_array_equal(exported["model.embed_tokens.weight"], stored(plain, 2)["embed"])
