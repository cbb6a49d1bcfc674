"""Teacher contexts: the text that stands before each row's prompt, or "" for an untaught row."""

from collections.abc import Callable, Sequence

from uniopsd.config import Config
from uniopsd.learn.skills import load_bank
from uniopsd.records import Episode, Peer, Row

TeacherContext = Callable[[Sequence[Row], Config], list[str]]

_REMEMBERED = 4


def hindsight_prefix(actions: Sequence[str]) -> str:
    listed = "".join(f"{number}. {action}\n" for number, action in enumerate(actions, 1))
    return (
        "[Privileged Hindsight Information]\n"
        f"Another attempt at this exact task succeeded. Its action sequence was:\n{listed}\n"
    )


def _peers(rows: Sequence[Row]) -> dict[str, Peer]:
    """Each group's successful episode with the lowest number, unless it ran no action."""
    first: dict[str, Episode] = {}
    for episode in (row.episode for row in rows if row.episode.won):
        if episode.number < first.setdefault(episode.group, episode).number:
            first[episode.group] = episode
    return {group: Peer(x.task, x.actions) for group, x in first.items() if x.actions}


def _for_failed_rows(rows: Sequence[Row], peers: dict[str, Peer]) -> list[str]:
    prefixes = {group: hindsight_prefix(peer.actions) for group, peer in peers.items()}
    return ["" if row.episode.won else prefixes.get(row.episode.group, "") for row in rows]


def untaught(rows: Sequence[Row], config: Config) -> list[str]:
    return [""] * len(rows)


def peer(rows: Sequence[Row], config: Config) -> list[str]:
    """Failed episodes see the actions of their group's successful peer."""
    return _for_failed_rows(rows, _peers(rows))


def placebo(rows: Sequence[Row], config: Config, earlier: Sequence[Peer] = ()) -> list[str]:
    """The rows that `peer` teaches see the next other task's peer, or else an earlier update's."""
    peers, strangers = _peers(rows), {}
    present = list(peers.values())
    for index, (group, own) in enumerate(peers.items()):
        if others := [
            x for x in (*present[index:], *present[:index], *earlier) if x.task != own.task
        ]:
            strangers[group] = others[0]
    return _for_failed_rows(rows, strangers)


def newest_peers(rows: Sequence[Row], earlier: Sequence[Peer]) -> tuple[Peer, ...]:
    """Those of a few distinct tasks, to remember."""
    by_task: dict[str, Peer] = {}
    for found in (*_peers(rows).values(), *earlier):
        by_task.setdefault(found.task, found)
    return tuple(by_task.values())[:_REMEMBERED]


def skills(rows: Sequence[Row], config: Config) -> list[str]:
    """Every row sees the general skills and its task's."""
    bank = load_bank(config.teacher)
    return [bank.block(row.turn.prompt, row.episode.skill_hint) for row in rows]
