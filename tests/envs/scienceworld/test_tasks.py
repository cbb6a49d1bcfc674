import json

import pytest

from tests.runs import printed
from tests.servers import data_set_hub
from uniopsd.errors import UserError
from uniopsd_envs.scienceworld import tasks, versions
from uniopsd_envs.scienceworld.env import ScienceWorldEnv

HUB_FOLDER = "AgentGym/AgentGym-RL-Data-ID/resolve/99d0b7923bf126d9c6cdea5f362d2d41ccb5d493"


def listed(*numbers):
    return json.dumps([{"item_id": f"sciworld_{number}"} for number in numbers], indent=4).encode()


def study_env(folder, train, test):
    (folder / "sciworld_train.json").write_bytes(train)
    (folder / "sciworld_test.json").write_bytes(test)
    return ScienceWorldEnv(str(folder), task_lists="study")


@pytest.mark.parametrize(
    ("number", "expected"),
    [
        (0, ("boil", 0, "state_change")),
        (1441, ("test-conductivity", 5, "test_conductivity")),
        (4638, ("identify-life-stages-2", 9, "life_stages")),
    ],
)
def test_ids_count_through_the_variations(number, expected):
    assert tasks.task_of(f"sciworld_{number}")[:3] == expected


@pytest.mark.parametrize("task", ["sciworld_4639", "sciworld_-1", "sciworld_01", "5", "boil", ""])
def test_other_ids_are_refused(task):
    with pytest.raises(UserError, match="sciworld_0 to sciworld_4638"):
        ScienceWorldEnv().reset(options={"task": task})


def test_the_catalogue_and_the_splits_are_the_simulators(simulator):
    from scienceworld.constants import ID2TASK

    left_out = "grow", "inclined", "mendelian"
    names = [name for name in ID2TASK.values() if not name.startswith(left_out)]
    assert [name for name, _, _ in tasks.CATALOGUE] == names
    ours = {split: ScienceWorldEnv().tasks(split) for split in ("train", "dev", "test")}
    interface = simulator._interface
    for name in names:
        getattr(interface, "taskStr_$eq")(name)
        for split, ids in ours.items():
            variations = [task.variation for task in map(tasks.task_of, ids) if task.name == name]
            assert variations == list(getattr(interface, f"getVariations{split.title()}")()), name


def test_prepare_fetches_the_studys_lists_once(simulator, tmp_path, capsys):
    served = {
        f"{HUB_FOLDER}/train/sciworld_train.json": listed(7, 3, 1441, 3),
        f"{HUB_FOLDER}/eval/sciworld_test.json": listed(1441, 9),
    }
    command = "prepare", "--config=scienceworld_3b", "--data-only"
    with data_set_hub(served) as server:
        [first] = printed(capsys, *command, f"--config.env.data_dir={tmp_path}")
        [again] = printed(capsys, *command, f"--config.env.data_dir={tmp_path}")
    assert first["downloaded"] == ["sciworld_train.json", "sciworld_test.json"]
    assert (again["downloaded"], len(server.requests)) == ([], 2)
    assert (first["tasks"], first["lists_as_published"]) == ({"train": 2, "test": 2}, False)
    env = ScienceWorldEnv(str(tmp_path), task_lists="study")
    assert env.tasks("train") == ["sciworld_7", "sciworld_3"]
    assert env.tasks("test") == ["sciworld_1441", "sciworld_9"]


def test_a_bad_download_is_not_kept(simulator, tmp_path):
    hub = data_set_hub({f"{HUB_FOLDER}/train/sciworld_train.json": listed(5000)})
    with hub, pytest.raises(UserError, match=r"came as a bad file.*sciworld_5000"):
        ScienceWorldEnv(str(tmp_path), task_lists="study").prepare()
    assert not list(tmp_path.rglob("*.json"))


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (b"[]", "lists no tasks"),
        (b'[{"id": "sciworld_1"}]', "'item_id' is missing"),
        (b'[{"item_id": "webshop_1"}]', "is 'webshop_1'"),
        (listed(1, 2)[:-9], "not valid JSON"),
        (listed(9), "is a test task too"),
    ],
)
def test_a_bad_list_is_named(tmp_path, train, message):
    with pytest.raises(UserError, match=message) as error:
        study_env(tmp_path, train, listed(9)).tasks("train")
    assert "sciworld_train.json" in str(error.value)


def test_missing_lists_and_splits_name_the_remedy(tmp_path):
    env = ScienceWorldEnv(str(tmp_path), task_lists="study")
    with pytest.raises(UserError, match=r"uniopsd prepare.*env.task_lists=simulator"):
        env.tasks("test")
    with pytest.raises(UserError, match="Choose from: train, test"):
        env.tasks("dev")


def test_lists_that_are_given_and_not_read_get_a_warning(simulator, tmp_path, caplog):
    ScienceWorldEnv(str(tmp_path)).describe()
    assert "only with env.task_lists=study" in caplog.text


def test_another_version_of_the_simulator_is_refused(monkeypatch):
    monkeypatch.setattr(versions.importlib.metadata, "version", lambda name: "1.3.0")
    with pytest.raises(UserError, match=r"1\.3\.0 is installed.*uniopsd\[scienceworld\]"):
        ScienceWorldEnv().describe()
