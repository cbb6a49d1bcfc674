"""Reading skill banks, choosing from them, and the banks that ship."""

import gzip
import json

import pytest

from uniopsd.config import TeacherConfig
from uniopsd.errors import UserError
from uniopsd.learn.skills import load_bank, shipped_banks
from uniopsd_envs import household

HEAD = "[Privileged Skill Information]\n"
FILES = {"general_skills": "\nPut it\nback.\n\n", "warm": "Caf\u00e9. ", "carry": "Carry.\n"}
MAPPING = {
    "skill_files": {name: f"{name}.md" for name in FILES},
    "task_to_skill": {"pick_heat": "warm", "pick_two": "carry", "pick": "carry"},
    "task_keywords": {"pick_heat": ["heat", "warm"], "pick_two": ["put two"], "pick": ["put"]},
}
GENERAL = HEAD + "Put it\nback.\n\n"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "my skills").mkdir()
    for name, text in FILES.items():
        (folder / f"{name}.md").write_text(text, "utf-8")
    (folder / "skill_mapping.json").write_text(json.dumps(MAPPING, indent=1))
    return folder


def load(place, **options):
    return load_bank(TeacherConfig(skills=str(place), **options))


def test_a_hint_selects_the_first_task_type_in_it_and_overrides_keywords(folder):
    bank = load(folder)
    assert bank.block("put two", "train/pick_heat-Egg/1") == GENERAL + "Caf\u00e9.\n\n"
    assert bank.block("heat", "carry") == GENERAL + "Carry.\n\n"
    assert bank.block("heat", "look_at") == GENERAL


def test_keywords_match_inside_words_in_key_order_and_keep_duplicates(folder):
    assert load(folder).select("Put two WHEAT bags") == ["warm", "carry", "carry"]
    assert load(folder).decorate("Look.") == GENERAL + "Look."


def test_all_skills(folder):
    assert load(folder, all_skills=True).block("") == GENERAL + "Caf\u00e9.\n\nCarry.\n\n"


@pytest.mark.parametrize(("student", "example"), [(True, "a"), (False, "b")])
def test_tasks_without_a_skill_are_counted_and_warned_about_once(
    folder, episode_rows, caplog, student, example
):
    bank, rows = load(folder), []
    for group, prompt, hint in [("a", "look", "pick"), ("b", "heat", "look"), ("c", "put", None)]:
        shown = bank.decorate(prompt) if student else prompt
        rows += episode_rows(group, 0, "xx", prompt=shown, hint=hint)
    assert [bank.count_unmatched(rows, student) for _ in range(2)] == [1, 1]
    assert caplog.text.count(f"such as '{example}'") == 1


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
    ids=["bom", "utf-16 and crlf", "gzip"],
)
def test_saved_forms(folder, save):
    for path in folder.iterdir():
        path.write_bytes(save(path.read_text("utf-8")))
    assert load(folder).block("heat") == GENERAL + "Caf\u00e9.\n\n"


@pytest.mark.parametrize("place", ["~", "~/my skills/", "~/my skills/skill_mapping.json"])
def test_near_paths(folder, monkeypatch, place):
    monkeypatch.setenv("HOME", str(folder.parent))
    assert load(place).block("") == GENERAL


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(MAPPING, indent=1)[:40], "json, line 3: not valid JSON"),
        ("[]", "json: expected a JSON object"),
        ("{}", "json: field 'skill_files' is missing"),
        ({"skill_files": {}, "task_to_skill": {}}, "json: field 'skill_files' is empty"),
        ({"task_to_skill": ["warm"]}, "json: field 'task_to_skill' must be an object"),
        ({"task_to_skill": {"pick": "cold"}}, "in task_to_skill: field 'pick' names a skill"),
        ({"task_keywords": {"pick": "put"}}, "in task_keywords: field 'pick' must be a list"),
        ({"skill_files": {"warm": 3, "carry": "carry.md"}}, "in skill_files: field 'warm'"),
        ({"skill_files": {"warm": "lost.md", "carry": "carry.md"}}, "Cannot read .*lost.md"),
    ],
)
def test_a_bad_bank_is_explained(folder, content, message):
    text = content if isinstance(content, str) else json.dumps(MAPPING | content)
    (folder / "skill_mapping.json").write_text(text)
    with pytest.raises(UserError, match=message):
        load(folder)


def test_a_missing_bank_lists_those_that_ship(tmp_path):
    with pytest.raises(
        UserError, match="one of: alfworld, household, scienceworld, searchqa, webshop"
    ):
        load(tmp_path / "nowhere")
    assert all("general_skills" in load(name).texts for name in shipped_banks())


@pytest.mark.parametrize(
    ("bank", "prompt", "hint", "expected"),
    [
        ("alfworld", "", "train/pick_and_place_simple-Pen-None-Desk-3/t", ["pick_and_place"]),
        ("alfworld", "", "train/pick_two_obj_and_place-CD-None-Safe-3/t", ["pick_and_place"]),
        (
            "alfworld",
            "",
            "train/look_at_obj_in_light-CD-None-DeskLamp-3/t",
            ["look_at_obj_in_light"],
        ),
        *(
            ("alfworld", "", f"train/pick_{verb}_then_place_in_recep-Mug-None-Shelf-1/t", [verb])
            for verb in ("heat", "cool", "clean")
        ),
        ("alfworld", "put a clean mug in shelf", None, ["clean", "pick_and_place"]),
        *(
            ("searchqa", "", skill, [skill])
            for skill in ("direct_retrieval", "entity_attribute_lookup", "multi_hop_reasoning")
        ),
        ("searchqa", "Who wrote it?", None, []),
        ("webshop", "Find me running Shoes and a camera", None, ["footwear", "electronics"]),
        ("webshop", "Find me something that is tasty", None, []),
    ],
)
def test_shipped_banks_select(bank, prompt, hint, expected):
    assert load(bank).select(prompt, hint) == expected


def test_the_household_bank_tells_the_truth_to_teacher_and_student():
    bank, env = load("household"), household.HouseholdEnv()
    for thing, places in household.USUAL.items():
        assert set(bank.texts[thing].lower().split()) & set(household.PLACES) == set(places)
    for task in map(str, range(50)):
        prompt, info = env.reset(options={"task": task})
        assert bank.select(prompt) == bank.select(prompt, info["skill_hint"]) == [env.thing]
