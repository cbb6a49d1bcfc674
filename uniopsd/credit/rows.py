"""One update's rows as padded arrays and segment ids."""

import collections
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from uniopsd.credit.statistics import Groups, PerRow, PerToken, RowSet


class Rows(NamedTuple):
    """Group ids lie below the number of rows. A row without tokens is padding."""

    task: Groups
    anchor: Groups  # distinct between tasks
    episode: Groups  # distinct between tasks
    episode_return: PerRow  # e_k
    step_return: PerRow  # R_k
    gaps: PerToken  # δ_{k,t}
    tokens: Bool[Array, "row token"]  # those that count: no padding, and no forced ones
    span: Bool[Array, "row token"]  # the tokens that StepOPSD shapes

    @property
    def real(self) -> RowSet:
        return self.tokens.any(-1)


_DETAILS = (
    "previous",  # the row of the episode's turn before, or -1
    "won",  # the episode's outcome
    "valid",
    "teacher",  # the teacher's log-probability of each token
    "state",  # distinct between tasks, and below twice the number of rows
    "next_state",  # in the same numbering
)


class DetailedRows(collections.namedtuple("_", Rows._fields + _DETAILS, defaults=[None] * 6)):  # type: ignore[misc]
    """`Rows`, and what only some rules read. A detail is None unless `make_rows` was given it."""

    real = Rows.real


def _segment_ids(keys: Iterable[Hashable]) -> list[int]:
    seen: dict[Hashable, int] = {}
    return [seen.setdefault(key, len(seen)) for key in keys]


def _previous(episode: Sequence[int], turn: Sequence[int]) -> np.ndarray:
    order, previous = np.lexsort((turn, episode)), np.full(len(episode), -1)
    same = np.diff(np.asarray(episode)[order]) == 0
    previous[order[1:][same]] = order[:-1][same]
    return previous


def make_rows(
    task: Sequence[Hashable],
    anchor: Sequence[Hashable],
    episode_return: Sequence[float],
    step_return: Sequence[float],
    gaps: Sequence[Sequence[float] | np.ndarray],
    episode: Sequence[Hashable] | None = None,
    spans: Sequence[tuple[int, int]] | None = None,
    shape: tuple[int, int] | None = None,
    forced: Sequence[Sequence[bool] | np.ndarray] | None = None,
    turn: Sequence[int] | None = None,
    won: Sequence[bool] | None = None,
    valid: Sequence[bool] | None = None,
    logprobs: Sequence[Sequence[float] | np.ndarray] | None = None,
    states: Sequence[tuple[Hashable, Hashable]] | None = None,
) -> Rows:
    """Pads one value per row to `shape`, by default to powers of two so that few shapes compile.

    Without `episode` each row is its own, and without `spans` a row's span is all its tokens.
    `forced` marks the tokens that a constraint left no choice in, which enter no mean.
    `states` are those before and after each row. With any argument from `turn` on, the result
    is a `DetailedRows`.
    """
    count, lengths = len(task), [len(row) for row in gaps]
    optional = episode, spans, forced, turn, won, valid, logprobs, states
    columns = anchor, episode_return, step_return, gaps, *optional
    if any(column is not None and len(column) != count for column in columns):
        raise ValueError("Every column needs one entry per row.")
    if 0 in lengths:
        raise ValueError("Every row needs one gap per response token, 0 if it is untaught.")
    for name, rows in (("forced", forced), ("logprobs", logprobs)):
        if rows is not None and [len(row) for row in rows] != lengths:
            raise ValueError(f"`{name}` needs one entry per gap.")
    needed = count, max(lengths, default=1)
    height, width = shape or (1 << (size - 1).bit_length() for size in needed)
    if height < needed[0] or width < needed[1]:
        raise ValueError(f"The rows need a shape of at least {needed}, not {shape}.")

    def column(values: Sequence, dtype: type) -> np.ndarray:
        return np.pad(np.asarray(values, dtype), (0, height - count))

    position = np.arange(width)
    tokens = position < column(lengths, np.int32)[:, None]
    padded = np.zeros((height, width), np.float32)
    padded[tokens] = np.concatenate([*gaps, np.zeros(0, np.float32)])
    more: dict[str, Any] = {}
    if logprobs is not None:
        more["teacher"] = padded.copy()
        more["teacher"][tokens] += np.concatenate([*logprobs, np.zeros(0, np.float32)])
    free = tokens.copy()
    if forced is not None:
        free[tokens] = ~np.concatenate([*forced, np.zeros(0, bool)]).astype(bool)
    # A row that is all forced keeps its first token, with a gap of 0, and so stays in its groups.
    tokens = free | (tokens & (position == 0) & ~free.any(-1, keepdims=True))
    padded[~free], span = 0, free
    if spans is not None:
        start, end = (column([pair[i] for pair in spans], np.int32)[:, None] for i in (0, 1))
        span = free & (start <= position) & (position < end)
    episode = range(count) if episode is None else episode
    keys = task, zip(task, anchor, strict=True), zip(task, episode, strict=True)
    groups = list(map(_segment_ids, keys))
    if turn is not None:
        more["previous"] = column(_previous(groups[2], turn) + 1, np.int32) - 1
    more |= {name: column(x, bool) for name, x in (("won", won), ("valid", valid)) if x is not None}
    if states is not None:
        nodes = _segment_ids(
            (x, node) for x, pair in zip(task, states, strict=True) for node in pair
        )
        more |= {"state": column(nodes[::2], np.int32), "next_state": column(nodes[1::2], np.int32)}
    arrays: list[Any] = [column(ids, np.int32) for ids in groups]
    arrays += [column(returns, np.float32) for returns in (episode_return, step_return)]
    kind: Any = DetailedRows if more else Rows
    return kind(*arrays, padded, tokens, span, **more)
