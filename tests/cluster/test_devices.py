import os
from unittest import mock

import jax
import pytest

from tests.runs import cli
from uniopsd.cluster import variables as flag_table
from uniopsd.cluster.devices import keep_compiled_programs, start_jax
from uniopsd.cluster.variables import advised
from uniopsd.errors import UserError
from uniopsd.settings import freeze

NEW, OLD = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"


@pytest.mark.parametrize(
    ("given", "share"),
    [({}, "0.92"), ({OLD: ".5"}, "0.5"), ({NEW: "0.6"}, "0.6"), ({OLD: ".7", NEW: "0.7"}, "0.7")],
)
def test_the_share_of_memory_ends_up_under_one_name(given, share):
    variables = given | advised("gpu", given)
    assert (variables[NEW], variables[OLD]) == (share, "")
    assert variables | advised("gpu", variables) == variables


@pytest.mark.parametrize("given", [{OLD: "0.5", NEW: "0.6"}, {OLD: "half"}, {NEW: "nan"}])
def test_a_share_that_cannot_be_followed_is_refused(given):
    with pytest.raises(UserError, match=f"Set {NEW} alone"):
        advised("gpu", given)


@pytest.mark.parametrize(
    ("version", "flag"),
    [((0, 10, 2), "enable_pipelined_{}=true"), ((0, 12, 1), "pipeline_{}=on")],
)
@pytest.mark.parametrize("own", ["enable_pipelined_all_reduce=false", "pipeline_all_reduce=off"])
def test_pipelining_is_asked_for_by_this_releases_names(monkeypatch, version, flag, own):
    monkeypatch.setattr(flag_table, "_jaxlib_version", lambda: version)
    flags = advised("gpu", {"XLA_FLAGS": f"--xla_gpu_{own}"})["XLA_FLAGS"].split()
    assert [word.removeprefix("--xla_gpu_") for word in flags if "pipeline" in word] == [
        flag.format("all_gather"),
        flag.format("reduce_scatter"),
        own,
    ]


def test_the_same_bits_are_asked_of_a_gpu_on_request_and_never_too_late(monkeypatch):
    flag = "--xla_gpu_exclude_nondeterministic_ops=true"
    assert flag in advised("gpu", {}, deterministic=True)["XLA_FLAGS"].split()
    assert flag not in advised("gpu", {})["XLA_FLAGS"]
    jax.devices()
    monkeypatch.setattr("uniopsd.cluster.plugins.installed", lambda: {"cuda": "gpu"})
    with pytest.raises(UserError, match="Start a new process"):
        start_jax(freeze({"batch.deterministic": True}))


def test_the_users_flags_stand():
    own = "--xla_gpu_enable_latency_hiding_scheduler=false --xla_dump_to=/a"
    flags = advised("gpu", {"XLA_FLAGS": own})["XLA_FLAGS"]
    assert flags.endswith(own) and flags.count("latency_hiding") == 1 and "pipeline" in flags
    assert "XLA_FLAGS" not in advised("gpu", {"XLA_FLAGS": "flags.txt"})
    flags = advised("tpu", {"LIBTPU_INIT_ARGS": "--noxla_tpu_overlap_compute_collective_tc"})
    assert list(flags) == ["LIBTPU_INIT_ARGS"] and flags["LIBTPU_INIT_ARGS"].count("overlap") == 1
    assert advised("cpu", {}) == {}


@pytest.mark.parametrize(
    ("platform", "hosts", "kept"), [("gpu", 2, False), ("gpu", 1, True), ("tpu", 4, True)]
)
def test_several_gpu_hosts_keep_no_compiled_programs(monkeypatch, platform, hosts, kept):
    updates = {}
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    keep_compiled_programs(platform, hosts)
    assert updates.get("jax_enable_compilation_cache", True) == kept


def test_the_cache_loses_the_programs_that_were_read_longest_ago(monkeypatch, tmp_path):
    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path))
    monkeypatch.setattr(jax, "config", mock.Mock(values={"jax_compilation_cache_dir": None}))
    (tmp_path / "compiled").mkdir()
    for name, read_at in {"a": 30, "b": 10, "c": 20}.items():
        with (tmp_path / "compiled" / name).open("w") as file:
            file.truncate(9 * 10**8)  # It takes no room. Two of these fit in 2 GB.
        os.utime(file.name, (read_at, 0))
    keep_compiled_programs("cpu", 1)
    assert sorted(os.listdir(tmp_path / "compiled")) == ["a", "c"]


def test_a_plug_in_that_fails_is_refused_unless_the_cpu_was_asked_for(tmp_path):
    (plugin := tmp_path / "jax_plugins" / "made_up_cuda").mkdir(parents=True)
    (plugin / "__init__.py").write_text("def initialize():\n raise RuntimeError('Driver too old')")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    variables = os.environ | {"PYTHONPATH": path, "TPU_SKIP_MDS_QUERY": "1"}
    flags = "evaluate", "--config=quickstart", "--config.mesh.fsdp=64"
    errors = cli(*flags, env=variables | {"JAX_PLATFORMS": ""}).stderr
    assert "made_up_cuda: Driver too old." in errors and "JAX_PLATFORMS=cpu" in errors
    assert "needs driver 580" in errors and "Traceback" not in errors
    assert "needs 64 devices" in cli(*flags, env=variables).stderr
