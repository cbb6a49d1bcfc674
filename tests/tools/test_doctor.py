import json
import os

import jax

from tests.runs import cli, results
from uniopsd.cli import main
from uniopsd.model import kernels


def test_four_devices_pass_every_check_and_nothing_is_left_behind(tmp_path):
    flags = "--config=quickstart", "--config.mesh.tensor=2", "--config.model.dtype=bfloat16"
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "HF_HUB_OFFLINE": "1"}
    (report,) = results(cli("doctor", *flags, "--json", cwd=tmp_path, env=variables))
    assert {x["check"]: x["status"] for x in report["checks"]} == dict.fromkeys(
        (
            "devices",
            "attention kernel",
            "decoding kernel",
            "sampler",
            "sharded step",
            "checkpoint",
            "speed",
        ),
        "passed",
    )
    assert report["ok"] and report["versions"]["jax"] == jax.__version__
    assert [x["measured"] > 0 for x in report["speeds"]] == [True] * 4
    assert not list(tmp_path.iterdir())


def test_a_wrong_kernel_and_a_bad_place_fail_with_their_remedies(tmp_path, monkeypatch, capsys):
    def ignores_the_tree(q, k, v, *_):
        return jax.nn.dot_product_attention(q, k, v, is_causal=True)

    monkeypatch.setitem(kernels.KERNELS, "cudnn", kernels.Kernel(for_packs=ignores_the_tree))
    monkeypatch.setattr("uniopsd.tools.doctor.speeds.measure", lambda *_: [])
    (tmp_path / "file").touch()
    flags = "--config=quickstart", "--config.model.attention=cudnn", f"--workdir={tmp_path}/file"
    assert main(["doctor", *flags]) == 1
    table, errors = capsys.readouterr()
    for line in (
        "attention kernel  failed",
        "sampler           passed",
        "checkpoint        failed",
    ):
        assert line in table
    assert "Set model.attention=xla" in errors and "Choose another --workdir" in errors


def test_a_mesh_that_does_not_fit_is_reported_as_json(capsys):
    assert main(["doctor", "--config.mesh.fsdp=64", "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    assert not report["ok"] and "needs 64 devices" in report["checks"][0]["remedy"]
