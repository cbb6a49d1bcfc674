import gzip
import io
import json
import zipfile
from collections import Counter

import pytest

from tests.servers import file_server
from uniopsd.errors import UserError
from uniopsd_envs.alfworld import games
from uniopsd_envs.alfworld.env import ALFWorldEnv

SOLVABLE = {"solvable": True}


def tasks(folder, split="train"):
    return ALFWorldEnv(str(folder)).tasks(split)


@pytest.mark.parametrize(
    ("split", "counts"),
    [("train", [790, 650, 459, 533, 813, 308]), ("valid_seen", [35, 27, 16, 25, 24, 13])],
)
def test_the_official_splits_have_their_published_sizes(official, split, counts):
    found = tasks(official, split)
    assert found == sorted(found)
    by_type = Counter(task.split("/")[1].split("-")[0] for task in found)
    assert by_type == dict(zip(games.CATEGORIES, counts, strict=True))


def test_trials_are_skipped_as_by_alfworlds_loader(tmp_path, save_trial):
    folder = tmp_path / "movable disk"
    for task, game, task_type in [
        ("train/kept/1", SOLVABLE, "look_at_obj_in_light"),
        ("train/kept/2", SOLVABLE | {"late": "x" * 9000}, "pick_two_obj_and_place"),
        ("train/unsolvable/1", {"solvable": False}, "look_at_obj_in_light"),
        ("train/unchecked/1", {"note": '"solvable": true,'}, "look_at_obj_in_light"),
        ("train/with_movable_recep/1", SOLVABLE, "look_at_obj_in_light"),
        ("train/AppleSliced/1", SOLVABLE, "look_at_obj_in_light"),
        ("train/other_type/1", SOLVABLE, "juggle"),
        ("train/no_game/1", None, "look_at_obj_in_light"),
        ("train/no_trajectory/1", SOLVABLE, None),
    ]:
        save_trial(task, game, task_type, folder)
    save_trial("valid_seen/damaged/1", b"{", folder=folder)
    assert tasks(folder) == ["train/kept/1", "train/kept/2"]


def test_a_trial_without_a_task_type_is_named(tmp_path, save_trial):
    (save_trial("train/a/1", SOLVABLE) / "traj_data.json").write_text("{}")
    with pytest.raises(UserError, match=r"traj_data.json: field 'task_type' is missing"):
        tasks(tmp_path)


@pytest.mark.parametrize("given", ["", "/a b", "/a b/json_2.1.1", "/a b/json_2.1.1/train"])
def test_a_folder_too_high_or_too_low_is_found(tmp_path, save_trial, monkeypatch, given):
    save_trial("train/a/1", SOLVABLE, folder=tmp_path / "a b")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert tasks(f"~{given}") == ["train/a/1"]


def test_the_default_folder(tmp_path, save_trial, monkeypatch):
    for name in (".cache/alfworld", "variable", "given"):
        save_trial(f"train/a/{name[-5:]}", SOLVABLE, folder=tmp_path / name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("ALFWORLD_DATA", raising=False)
    assert tasks("") == ["train/a/world"]
    monkeypatch.setenv("ALFWORLD_DATA", str(tmp_path / "variable"))
    assert tasks("") == ["train/a/iable"]
    assert tasks(tmp_path / "given") == ["train/a/given"]


def test_missing_data_and_unknown_splits_say_what_to_do(tmp_path, save_trial):
    save_trial("train/a/1", SOLVABLE)
    with pytest.raises(UserError, match=r"nowhere.*uniopsd prepare"):
        tasks(tmp_path / "nowhere")
    with pytest.raises(UserError, match="valid_unseen has no playable games"):
        tasks(tmp_path, "valid_unseen")
    with pytest.raises(UserError, match=r"no split 'test'.*valid_seen"):
        tasks(tmp_path, "test")


@pytest.mark.parametrize("task", ["", 7, "train/a/2", "train/../train/a/1", "train/\0/1", "/etc"])
def test_an_unknown_task_is_refused(tmp_path, save_trial, kettle, task):
    save_trial("train/a/1", kettle)
    with pytest.raises(UserError, match="no playable game"):
        ALFWorldEnv(str(tmp_path)).reset(options={"task": task})


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: f"\n{text}\n\n".replace("\n", "\r\n").encode(),
        lambda text: gzip.compress(text.encode()),
    ],
    ids=["bom", "utf16", "crlf", "gzip"],
)
def test_a_resaved_game_plays_the_same(tmp_path, save_trial, kettle, kettle_task, start, saved):
    save_trial(kettle_task, saved(json.dumps(kettle, indent=1)))
    assert tasks(tmp_path) == [kettle_task]
    assert start(tmp_path)[1] == start()[1]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda game: json.dumps(game).encode()[:-20], "line 1: not valid JSON"),
        (lambda game: b"", "is empty"),
        (lambda game: b"[" * 100_000, "nested"),
        (lambda game: [game], "expected a JSON object"),
        (lambda game: SOLVABLE, "'pddl_domain' is missing"),
        (lambda game: game | {"grammar": float("nan")}, "'grammar' must be a string"),
        (lambda game: game | {"pddl_problem": game["pddl_problem"][:999]}, "'pddl_problem'.*cut"),
    ],
)
def test_a_damaged_game_is_named(tmp_path, save_trial, kettle, kettle_task, start, damage, message):
    save_trial(kettle_task, damage(kettle))
    with pytest.raises(UserError, match=f"game.tw-pddl.*{message}"):
        start(tmp_path)


def zipped(name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(f"json_2.1.1/train/a/1/{name}", json.dumps(content))
    return buffer.getvalue()


@pytest.fixture
def release(monkeypatch, kettle):
    files = {
        "trials.zip": zipped("traj_data.json", {"task_type": "pick_and_place_simple"}),
        "games.zip": zipped("game.tw-pddl", kettle),
    }
    with file_server(files) as server:
        monkeypatch.setattr(games, "ARCHIVES", [f"{server.url}/{name}" for name in files])
        yield server


@pytest.mark.parametrize("given", ["new", "new/json_2.1.1"])
def test_prepare_downloads_once(tmp_path, release, capsys, given):
    env = ALFWorldEnv(str(tmp_path / given))
    for _ in range(2):
        assert env.prepare()["tasks"] == dict.fromkeys(games.SPLITS, 0) | {"train": 1}
    assert env.tasks("train") == ["train/a/1"]
    assert len(release.requests) == 2
    assert not list(tmp_path.rglob("*.zip"))
    assert not capsys.readouterr().out


def test_an_archive_must_have_its_pinned_checksum(tmp_path, release, monkeypatch):
    monkeypatch.setattr(games, "SHA256", dict.fromkeys(games.ARCHIVES, "0" * 64))
    with pytest.raises(UserError, match=r"trials.zip came as a bad file: its SHA-256"):
        ALFWorldEnv(str(tmp_path)).prepare()


def test_a_failed_prepare_leaves_no_games_and_can_be_repeated(tmp_path, release):
    env, archive = ALFWorldEnv(str(tmp_path / "new")), release.files.pop("games.zip")
    with pytest.raises(UserError, match=r"games.zip \(status 404\)"):
        env.prepare()
    assert not (tmp_path / "new/json_2.1.1").exists()
    release.files["games.zip"] = archive
    assert env.prepare()["tasks"]["train"] == 1


def test_prepare_checks_the_games_that_are_there(tmp_path, save_trial, kettle, release):
    save_trial("valid_seen/a/1", kettle | {"grammar": "?"})
    with pytest.raises(UserError, match=r"valid_seen/a/1/game.tw-pddl: field 'grammar'"):
        ALFWorldEnv(str(tmp_path)).prepare()
    assert not release.requests
