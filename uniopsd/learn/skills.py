"""Skill banks in SDAR's layout: `skill_mapping.json` beside Markdown files."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from uniopsd.config import TeacherConfig
from uniopsd.errors import UserError
from uniopsd.files import Record, as_record, locate, read_json, read_text
from uniopsd.records import Row

logger = logging.getLogger(__name__)

_SHIPPED = Path(__file__).with_name("banks")
_MAPPING = "skill_mapping.json"
_GENERAL = "general_skills"


@dataclasses.dataclass
class SkillBank:
    texts: dict[str, str]  # by skill name
    skill_of: dict[str, str]  # by task type
    keywords: dict[str, list[str]]  # by task type
    select_all: bool
    warned: bool = False

    def select(self, prompt: str, hint: str | None = None) -> list[str]:
        """The first task type in the hint, or without one each with a keyword in the prompt."""
        if self.select_all:
            return [name for name in self.texts if name != _GENERAL]
        if hint is not None:
            named = [skill for kind, skill in self.skill_of.items() if kind in hint]
            return named[:1] or ([hint] if hint in self.texts else [])
        prompt = prompt.lower()
        kinds = (kind for kind, words in self.keywords.items() if any(w in prompt for w in words))
        return [self.skill_of[kind] for kind in kinds if kind in self.skill_of]

    def block(self, prompt: str, hint: str | None = None) -> str:
        return self._block_of(self.select(prompt, hint))

    def _block_of(self, skills: Sequence[str]) -> str:
        text = "\n\n".join(self.texts[name] for name in (_GENERAL, *skills) if name in self.texts)
        return f"[Privileged Skill Information]\n{text}\n\n" if text else ""

    def decorate(self, prompt: str) -> str:
        """A student's prompt with skills."""
        return self.block(prompt) + prompt

    def count_unmatched(self, rows: Sequence[Row], student: bool) -> int:
        """The tasks whose first turn gets the general skills alone. Warns the first time."""
        general = self._block_of([])  # a student's prompt starts with it, and it may hold keywords
        unmatched = {
            row.episode.group
            for row in rows
            if row.index == 0
            and not self.select(
                row.turn.prompt.removeprefix(general), None if student else row.episode.skill_hint
            )
        }
        if unmatched and not self.warned:
            self.warned = True
            logger.warning(
                "%d tasks, such as '%s', find no skill of their own in teacher.skills. "
                "teacher/tasks_without_skill counts them.",
                len(unmatched),
                min(unmatched),
            )
        return len(unmatched)


def shipped_banks() -> list[str]:
    return sorted(path.parent.name for path in _SHIPPED.glob(f"*/{_MAPPING}"))


@functools.cache
def load_bank(config: TeacherConfig) -> SkillBank:
    name, shipped = config.skills, shipped_banks()
    if (folder := _SHIPPED / name if name in shipped else locate(name, _MAPPING)) is None:
        raise UserError(
            f"There is no {_MAPPING} in '{name}'. Set teacher.skills to a skill bank's folder, "
            f"or to one of: {', '.join(shipped)}."
        )
    mapping = as_record(read_json(folder / _MAPPING), str(folder / _MAPPING))
    mapping = Record({"task_to_skill": {}, "task_keywords": {}} | mapping.data, mapping.where)
    files, skills, keywords = (
        Record(mapping.get(key, dict, "an object"), f"{mapping.where}, in {key}")
        for key in ("skill_files", "task_to_skill", "task_keywords")
    )
    if not files.data:
        raise mapping.error("skill_files", "is empty. Map each skill's name to its file")
    for kind in skills.data:
        if skills.identifier(kind) not in files.data:
            raise skills.error(kind, "names a skill that skill_files lacks. Add its file")
    return SkillBank(
        {skill: read_text(folder / files.text(skill)).strip() for skill in files.data},
        {kind: skills.identifier(kind) for kind in skills.data},
        {kind: keywords.texts(kind) for kind in keywords.data},
        config.all_skills,
    )


def student_prompts(config: TeacherConfig, with_skills: bool) -> Callable[[str], str]:
    """From the environment's prompt to the student's."""
    return load_bank(config).decorate if with_skills else str
