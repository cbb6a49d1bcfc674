"""Starts that are refused, steps that are not finite, a full disk, and what a run keeps."""

import codecs
import contextlib
import json
import resource
import shutil
import sys

import numpy as np
import pytest

from tests.faults import kept, outcome, stored, tiny_config, tiny_flags, untimed_metrics
from tests.lottery import Lottery
from tests.runs import cli
from uniopsd.errors import UserError
from uniopsd.evaluation.agents import load_policy
from uniopsd.evaluation.during_training import Evaluator
from uniopsd.learn import optimiser
from uniopsd.learn.optimiser import Diverged
from uniopsd.learn.scores import Scorer
from uniopsd.store.arrays import ArrayStore
from uniopsd.store.checkpoints import open_run
from uniopsd.store.evaluations import RunEvaluation
from uniopsd.store.run_folder import RunFolder
from uniopsd.training.start import train


@pytest.fixture(scope="module")
def two_updates(tmp_path_factory):
    train(tiny_config(num_updates=2, eval__every=0), workdir := tmp_path_factory.mktemp("run"))
    return workdir


@pytest.fixture
def run(two_updates, tmp_path):
    return shutil.copytree(two_updates, tmp_path / "run")


def go_on(workdir, updates=3, **overrides):
    return train(tiny_config(num_updates=updates, eval__every=0, **overrides), workdir)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextlib.contextmanager
def refused_without_a_trace(folder, message):
    before = contents(folder)
    with pytest.raises(UserError, match=message):
        yield
    assert contents(folder) == before


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_another_experiment_is_refused_with_the_keys_that_differ(run):
    with refused_without_a_trace(run, "seed was 0, now 1; credit.u was 0.5, now 0.25"):
        go_on(run, seed=1, credit__u=0.25)


def test_other_tasks_are_another_experiment(run, monkeypatch):
    monkeypatch.setattr(Lottery, "tasks", lambda self, split: ["1", "2"])
    with refused_without_a_trace(run, "split 'train' have changed .* had 10, and has 2"):
        go_on(run)


@pytest.mark.parametrize("file", ["config.json", "checkpoints/2/manifest/metadata"])
def test_a_newer_format_is_refused(file, run):
    edit_json(run / file, format_version=2)
    for use in (go_on, load_policy):
        with refused_without_a_trace(run, "format version 2.*Upgrade"):
            use(run)


@pytest.mark.parametrize(
    "lost, message",
    [
        ("checkpoints", "its checkpoints are gone"),
        ("checkpoints/0", "holds the starting model"),
        ("config.json", "holds checkpoints, but .* has no config.json"),
    ],
)
def test_a_run_with_a_part_missing_never_restarts(lost, message, run):
    shutil.move(run / lost, run.parent / "elsewhere")
    with refused_without_a_trace(run, message):
        go_on(run)


def test_lost_metrics_do_not_shift_the_updates(run, caplog):
    (run / "metrics.jsonl").unlink()
    go_on(run)
    assert [line["update"] for line in untimed_metrics(run)] == [2, 3]
    assert "lost lines" in caplog.text


@pytest.mark.parametrize(
    "overrides, message",
    [
        ({"env__train_split": "nowhere"}, "no split 'nowhere'"),
        ({"model__name": "/no/such/model"}, "no model at"),
        ({"mesh__fsdp": 64}, "mesh.fsdp=64 .* needs 64 devices"),
        ({"mesh__coordinator": "127.0.0.1"}, "address:port"),
        ({"mesh__coordinator": "127.0.0.1:1", "mesh__host": 1}, "below mesh.hosts=1"),
        ({"checkpoint__dir": "ftp://folder"}, "a folder or a gs:// path"),
    ],
)
def test_a_refused_start_leaves_nothing(overrides, message, tmp_path):
    with refused_without_a_trace(tmp_path, message):
        go_on(tmp_path / "runs" / "new", **overrides)


def test_a_bucket_without_its_package_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    with refused_without_a_trace(tmp_path, "pip install gcsfs"):
        go_on(tmp_path / "new", checkpoint__dir="gs://bucket/run")


def test_a_model_without_weights_leaves_nothing(run, tmp_path):
    with refused_without_a_trace(tmp_path, "no model.safetensors"):
        go_on(tmp_path / "new", model__name=str(run / "model"))


@pytest.mark.parametrize("file", ["config.json", "metrics.jsonl", "model/config.json"])
def test_a_strangers_files_are_not_overwritten(file, tmp_path):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("{}")
    with refused_without_a_trace(tmp_path, "did not write it|is not a run"):
        go_on(tmp_path)


def test_a_start_that_saved_nothing_does_not_pass_its_model_on(two_updates, run):
    shutil.rmtree(run / "checkpoints")
    (run / "metrics.jsonl").write_text('{"update": 0}\n')
    edit_json(run / "model/config.json", rope_theta=5.0)
    (run / "model/added_tokens.json").write_text('{"stale": 999}')
    go_on(run, 2)
    assert outcome(run) == outcome(two_updates) and not (run / "model/added_tokens.json").exists()


def test_checkpoints_may_lie_elsewhere(two_updates, tmp_path):
    for updates in (1, 2):
        go_on(tmp_path / "run", updates, checkpoint__dir=str(tmp_path / "checkpoints"))
    assert open_run(tmp_path / "run", None).step == 2
    np.testing.assert_equal(stored(tmp_path, 2), stored(two_updates, 2))


def poison(monkeypatch, part):
    """Makes every loss, gradient or teacher's score NaN."""
    gradient_of, scores_of = optimiser.mean_gradient, Scorer.of_rows

    def mean_gradient(*arguments):
        gradient, terms = gradient_of(*arguments)
        if part == "loss":
            return gradient, terms | {"total": np.inf}
        return gradient | {"embed": gradient["embed"] * np.nan}, terms

    def of_rows(*arguments):
        return {row: x * np.nan for row, x in scores_of(*arguments).items()}

    if part == "scores":
        monkeypatch.setattr(Scorer, "of_rows", of_rows)
    else:
        monkeypatch.setattr(optimiser, "mean_gradient", mean_gradient)


@pytest.mark.parametrize("part", ["loss", "gradient", "scores"])
def test_steps_that_are_not_finite_are_skipped_and_counted(part, run, monkeypatch):
    with monkeypatch.context() as patch:
        poison(patch, part)
        go_on(run, 3)
    line = untimed_metrics(run)[3]
    assert line["optim/skipped"] >= 1 and np.isfinite(list(line.values())).all()
    if part != "scores":  # A minibatch of untaught rows has no score to spoil it.
        assert line["optim/steps"] == 0
        for name in ("weights", "first_moment", "second_moment"):
            np.testing.assert_equal(stored(run, 3, name), stored(run, 2, name))
    go_on(run, 4)
    manifest = json.loads((run / "checkpoints/4/manifest/metadata").read_text())
    assert np.isfinite(manifest["controller"]["average"]) and manifest["skipped_in_a_row"] == 0
    assert all(np.isfinite(x).all() for x in stored(run, 4, "second_moment").values())


def test_several_such_steps_in_a_row_stop_the_run(run, monkeypatch):
    before = contents(run / "checkpoints")
    poison(monkeypatch, "gradient")
    with pytest.raises(Diverged, match="not finite in 2 steps in a row"):
        go_on(run, 9, optim__max_skipped=2)
    assert contents(run / "checkpoints") == before


@contextlib.contextmanager
def largest_file(size):
    """A write beyond `size` fails, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    "size, rows_every, message", [(60_000, 0, "checkpoint 3"), (20_000, 1, ".*000003.jsonl")]
)
def test_a_full_disk_leaves_the_checkpoints_whole(size, rows_every, message, run, tmp_path):
    go_on(expected := shutil.copytree(run, tmp_path / "expected"))
    before = contents(run / "checkpoints")
    error = f"Cannot write {message}.*goes on from checkpoint 2 "
    with pytest.raises(UserError, match=error), largest_file(size):
        go_on(run, log__rows_every=rows_every)
    # Orbax's other writers outlive the one that fails, and may leave a file in their own folder.
    after = contents(run / "checkpoints")
    assert {k: x for k, x in after.items() if "3.orbax-checkpoint-tmp" not in k.parts} == before
    assert not list(run.rglob("*.partial"))
    go_on(run)
    assert outcome(run) == outcome(expected) and not list(run.rglob("*.orbax-checkpoint-tmp"))


def test_a_full_disk_gives_one_message_with_its_cause(run):
    with largest_file(60_000):
        process = cli("train", *tiny_flags(run, num_updates=3, eval__every=0, log__rows_every=0))
    assert process.returncode == 1 and "Traceback" not in process.stderr
    (said,) = [line for line in process.stderr.splitlines() if line.startswith("uniopsd:")]
    assert said.startswith("uniopsd: Cannot write checkpoint 3") and "File too large" in said


def test_a_failed_save_is_not_tried_again_beside_its_own_writers(run, monkeypatch):
    tried = []

    def fail(self, step, *_):
        tried.append(step)
        raise UserError("Cannot write.")

    monkeypatch.setattr(ArrayStore, "save", fail)
    with pytest.raises(UserError, match="goes on from checkpoint 2 "):
        go_on(run)
    assert tried == [3]


def test_the_start_the_best_and_the_newest_are_kept(tmp_path, monkeypatch):
    returns = [0.1, 0.2, 0.7, 0.3, 0.7, 0.4, 0.5]

    def evaluate(self, weights, update, final):
        metrics = {"eval/success": update / 10, "eval/return": returns[update]}
        return RunEvaluation(update, "return", returns[update], metrics, {}, {})

    monkeypatch.setattr(Evaluator, "evaluate", evaluate)
    for updates in (3, 6):
        settings = {"eval__every": 1, "eval__metric": "return", "checkpoint__every": 1}
        train(tiny_config(num_updates=updates, **settings), tmp_path)
    assert kept(tmp_path) == ["0", "2", "5", "6"]
    assert open_run(tmp_path, "best", {"eval.metric": "success"}).step == 6
    assert open_run(tmp_path, "best").step == 2
    with pytest.raises(UserError, match=r"no checkpoint 4 .* It has: 0, 2, 5, 6"):
        open_run(tmp_path, 4)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n\r\n").encode(),
        lambda text: text.strip().encode("utf-16"),
        lambda text: text.encode() + b'{"update": 2, "eval/su',
    ],
)
def test_metrics_are_read_as_editors_and_crashes_leave_them(saved, tmp_path):
    (tmp_path / "metrics.jsonl").write_bytes(saved('{"update": 0}\n{"update": 1, "x": 2.5}\n'))
    assert RunFolder(tmp_path).metrics() == [{"update": 0}, {"update": 1, "x": 2.5}]


@pytest.mark.parametrize("line", ['{"upd', "[1]", '{"x": 1}', '{"update": 1, "eval/success": NaN}'])
def test_a_bad_line_of_metrics_is_named(line, tmp_path):
    (tmp_path / "metrics.jsonl").write_text(f'{{"update": 0}}\n{line}\n')
    with pytest.raises(UserError, match=r"metrics\.jsonl, line 2"):
        RunFolder(tmp_path).metrics()
