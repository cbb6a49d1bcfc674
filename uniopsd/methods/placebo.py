"""The control for UniOPSD: the same rows are taught, with the context of another task.

An update may have a context for just one task, so the method remembers a few of earlier updates.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from uniopsd.config import Config
from uniopsd.credit import rules
from uniopsd.learn import teachers
from uniopsd.methods.method import Experience, Method, MethodState
from uniopsd.records import Episode, Row
from uniopsd.text.contexts import contexts_in

_TASKS_REMEMBERED = 4

# A task, and what it has to show: its peer's actions, or one episode's context at each turn.
Offer = tuple[str, list[Any]]


def _offers(rows: Sequence[Row], contexts: Sequence[Any], quotes_peer: bool) -> Mapping[str, Offer]:
    """By group or task. A peer counts even where its group has no failed row to teach."""
    if quotes_peer:
        return teachers.peers_of(rows)
    first_episodes: dict[str, Episode] = {}
    offers: dict[str, Offer] = {}
    for row, context in zip(rows, contexts, strict=True):
        task = row.episode.task
        if context and first_episodes.setdefault(task, row.episode) is row.episode:
            offers.setdefault(task, (task, []))[1].append(context)
    return offers


def stranger(
    rows: Sequence[Row],
    config: Config,
    state: MethodState,
    context: teachers.TeacherContext = teachers.peer,
) -> list[Any]:
    """Each row that has a context gets that of the next other task, or else an earlier one's."""
    quotes_peer = context is teachers.peer
    contexts = list(context(rows, config))
    offers = _offers(rows, contexts, quotes_peer)
    present = list(offers.values())
    earlier = state.get("peers" if quotes_peer else "contexts", ())

    def swapped(row: Row, own: Any) -> Any:
        start = list(offers).index(row.episode.group if quotes_peer else row.episode.task)
        for task, shown in *present[start:], *present[:start], *earlier:
            if task == row.episode.task:
                continue
            if quotes_peer:
                return teachers.hindsight_prefix(shown)
            at_turn = shown[min(row.index, len(shown) - 1)]
            if contexts_in(at_turn) != contexts_in(own):
                return at_turn
        return ""

    return [swapped(row, own) if own else own for row, own in zip(rows, contexts, strict=True)]


def _true_contexts(experience: Experience) -> Sequence[Any]:
    context = teachers.given_state(PLACEBO.context_in(experience.config), experience.state)
    return context(experience.rows, experience.config)


def remember(experience: Experience) -> MethodState:
    """The offers of a few distinct tasks, newest first."""
    quotes_peer = PLACEBO.context_in(experience.config) is teachers.peer
    entry = "peers" if quotes_peer else "contexts"
    offers = _offers(experience.rows, _true_contexts(experience), quotes_peer)
    newest: dict[str, list[Any]] = {}
    for task, shown in *offers.values(), *experience.state.get(entry, ()):
        newest.setdefault(task, shown)
    return {entry: list(newest.items())[:_TASKS_REMEMBERED]}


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
