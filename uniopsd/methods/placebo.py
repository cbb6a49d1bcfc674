"""The control for UniOPSD: the same rows are taught, with the context of another task.

An update may have a context for just one task, so the method remembers a few of earlier updates.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from uniopsd.config import Config
from uniopsd.credit import rules
from uniopsd.learn import teachers
from uniopsd.methods.method import Experience, Method, MethodState
from uniopsd.records import Episode, Row
from uniopsd.text.contexts import contexts_in

_TASKS_REMEMBERED = 4

ByTask = dict[str, list[Any]]  # the contexts of one episode of each task, in the order of its turns


def _by_task(rows: Sequence[Row], contexts: Sequence[Any]) -> ByTask:
    first_episodes: dict[str, Episode] = {}
    by_task: ByTask = {}
    for row, context in zip(rows, contexts, strict=True):
        episode = row.episode
        if context and first_episodes.setdefault(episode.task, episode) is episode:
            by_task.setdefault(episode.task, []).append(context)
    return by_task


def _of_other_tasks(row: Row, present: ByTask, earlier: ByTask) -> Iterator[Any]:
    """Their contexts at the row's turn or at their last, from the next task on."""
    tasks = list(present.items())
    own = list(present).index(row.episode.task)
    for task, contexts in *tasks[own:], *tasks[:own], *earlier.items():
        if task != row.episode.task:
            yield contexts[min(row.index, len(contexts) - 1)]


def stranger(
    rows: Sequence[Row],
    config: Config,
    state: MethodState,
    context: teachers.TeacherContext = teachers.peer,
) -> list[Any]:
    """Each row that has a context gets another task's instead, which says something else."""
    if context is teachers.peer:
        return teachers.placebo(rows, config, teachers.remembered_peers(state))
    contexts = list(context(rows, config))
    present = _by_task(rows, contexts)
    earlier = dict(state.get("contexts", ()))

    def swapped(row: Row, own: Any) -> Any:
        others = _of_other_tasks(row, present, earlier)
        return next((other for other in others if contexts_in(other) != contexts_in(own)), "")

    return [swapped(row, own) if own else own for row, own in zip(rows, contexts, strict=True)]


def _true_contexts(experience: Experience) -> Sequence[Any]:
    context = teachers.given_state(PLACEBO.context_in(experience.config), experience.state)
    return context(experience.rows, experience.config)


def remember(experience: Experience) -> MethodState:
    if PLACEBO.context_in(experience.config) is teachers.peer:
        return teachers.remember_peers(experience.rows, experience.state)
    newest = _by_task(experience.rows, _true_contexts(experience))
    for task, contexts in experience.state.get("contexts", ()):
        newest.setdefault(task, contexts)
    return {"contexts": list(newest.items())[:_TASKS_REMEMBERED]}


def coverage(experience: Experience) -> dict[str, float]:
    """The share of rows that have a true context, to hold beside `teacher/coverage`."""
    contexts = _true_contexts(experience)
    return {"teacher/peer_coverage": sum(map(bool, contexts)) / len(contexts)}


PLACEBO = Method(
    teacher=stranger,
    advantage=rules.uniopsd,
    state={"peers": []},
    next_state=remember,
    metrics=coverage,
)
