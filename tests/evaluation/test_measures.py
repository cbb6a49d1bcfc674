"""A run that is measured by more than wins, and read from a notebook."""

import json
import subprocess
import sys

import pytest

from tests.evaluation import measured
from tests.faults import tiny_config
from uniopsd import UserError, train
from uniopsd.evaluation.compare import compare
from uniopsd.evaluation.evaluate import evaluate
from uniopsd.store.reader import read_run

LINES = [
    {"place": place, "part": part, "worth": worth}
    for place, part, worth in [("BED", "a", 1), ("BOX", "a", 2), ("SOFA", "a", 3), ("SINK", "b", 6)]
]


def write(file, lines):
    file.write_text("".join(json.dumps(line) + "\n" for line in lines))


def config_for(file, **overrides):
    options = json.dumps({"file": str(file)})
    own = {"env__id": measured.ID, "env__options": options, "env__win_threshold": 0}
    return tiny_config(num_updates=1, **own | overrides)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("measured")
    write(folder / "tasks", LINES)
    config = config_for(folder / "tasks", eval__metric="double", eval__responses=2)
    summary = train(config, folder / "run")
    evaluate(folder / "run", out=folder / "kept")
    return folder, summary


@pytest.fixture
def folder(trained):
    write(trained[0] / "tasks", LINES)
    return trained[0]


def test_a_users_metric_reaches_the_summary_metrics_rows_and_outcomes(trained):
    folder, summary = trained
    assert (summary["metric"], summary["value"], summary["success"]) == ("double", 6, 1)
    gain = summary["gains"]["test"]
    assert (gain["before"], gain["gain"], gain["environments"]["b"]["after"]) == (6, 0, 12)
    run = read_run(folder / "run")
    for prefix in ("eval", "rollout"):
        line = run.metrics[1]
        assert (line[f"{prefix}/return"], line[f"{prefix}/metrics/double"]) == (3, 6)
        assert (line[f"{prefix}/env/a/return"], line[f"{prefix}/env/b/return"]) == (2, 6)
    assert all(row["metrics"] == {"double": 2 * row["reward"]} for row in run.rows(1))
    assert [outcome["metrics/double"] for outcome in run.outcomes()] == [2, 4, 6, 12]


def test_a_few_responses_of_each_evaluation_are_kept_with_their_prompts(folder):
    run = read_run(folder / "run")
    for update in (0, 1):
        kept = run.responses(update)
        prompts = [episode["turns"][0]["prompt"] for episode in kept]
        assert prompts == ["bring KEY to BED", "bring KEY to SOFA"]
        assert all(len(episode["responses"]) == 1 for episode in kept)
    with pytest.raises(UserError, match="evaluated are: 0, 1"):
        run.responses(7)
    with pytest.raises(UserError, match="those of: 1"):
        run.rows(7)


def test_the_reader_loads_no_jax(folder):
    program = (
        "import sys; from uniopsd.store.reader import read_run; run = read_run(sys.argv[1]); "
        "assert run.rows() and run.outcomes() and 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, folder / "run"], check=True)


def test_each_environment_of_a_mixture_gets_its_share_of_episodes(folder):
    result = evaluate(folder / "run", overrides={"eval.episodes": 1})
    assert (result["env/a/episodes"], result["env/b/episodes"]) == (1, 1)


def test_a_misspelt_metric_stops_the_run_before_it_trains(folder, tmp_path):
    with pytest.raises(UserError, match="Choose one of success, double, return"):
        train(config_for(folder / "tasks", eval__metric="doubel"), tmp_path)
    assert read_run(tmp_path).updates == 0


def test_a_checkpoint_equals_itself_after_its_file_is_reordered_and_edited(folder, caplog):
    write(folder / "tasks", [LINES[3], LINES[0] | {"worth": 50}, LINES[2], LINES[1]])
    result = compare(str(folder / "kept"), str(folder / "run"), {}, None)
    assert (result["metric"], result["difference"], result["tasks"]) == ("double", 0, 3)
    assert "1 tasks that only one" in caplog.text

    write(folder / "tasks", [line | {"worth": 9} for line in LINES])
    with pytest.raises(UserError, match="the data differs"):
        compare(str(folder / "kept"), str(folder / "run"), {}, None)
