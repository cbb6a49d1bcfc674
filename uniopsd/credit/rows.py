"""One update's rows as padded arrays and segment ids."""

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
    span: Bool[Array, "row token"]  # the tokens that a rule may shape
    # What only some rules read. Each is None unless `make_rows` was given it.
    previous: Groups | None = None  # the row of the episode's turn before, or -1
    won: RowSet | None = None  # the episode's outcome
    valid: RowSet | None = None
    teacher: PerToken | None = None  # the teacher's log-probability of each token
    state: Groups | None = None  # distinct between tasks, and below twice the number of rows
    next_state: Groups | None = None  # in the same numbering

    @property
    def real(self) -> RowSet:
        return self.tokens.any(-1)


def details_of(rows: Rows, *names: str) -> list[Array]:
    """These optional fields, or an error that names the one which was not given."""
    for name in names:
        if getattr(rows, name) is None:
            raise ValueError(f"This rule reads the rows' `{name}`. See the arguments of make_rows.")
    return [getattr(rows, name) for name in names]


def _segment_ids(keys: Iterable[Hashable]) -> list[int]:
    seen: dict[Hashable, int] = {}
    return [seen.setdefault(key, len(seen)) for key in keys]


def _previous(episode: Sequence[int], turn: Sequence[int]) -> np.ndarray:
    """For each row, the row of its episode's turn before, or -1."""
    order = np.lexsort((turn, episode))
    same_episode = np.diff(np.asarray(episode)[order]) == 0
    previous = np.full(len(episode), -1)
    previous[order[1:][same_episode]] = order[:-1][same_episode]
    return previous


def _padded_shape(lengths: Sequence[int], shape: tuple[int, int] | None) -> tuple[int, int]:
    needed = len(lengths), max(lengths, default=1)
    height, width = shape or (1 << (size - 1).bit_length() for size in needed)
    if height < needed[0] or width < needed[1]:
        raise ValueError(f"The rows need a shape of at least {needed}, not {shape}.")
    return height, width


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
    `states` are those before and after each row.
    """
    count = len(task)
    optional = episode, spans, forced, turn, won, valid, logprobs, states
    columns = anchor, episode_return, step_return, gaps, *optional
    if any(column is not None and len(column) != count for column in columns):
        raise ValueError("Every column needs one entry per row.")
    lengths = [len(row) for row in gaps]
    if 0 in lengths:
        raise ValueError("Every row needs one gap per response token, 0 if it is untaught.")
    for name, rows in (("forced", forced), ("logprobs", logprobs)):
        if rows is not None and [len(row) for row in rows] != lengths:
            raise ValueError(f"`{name}` needs one entry per gap.")
    height, width = _padded_shape(lengths, shape)

    def per_row(values: Sequence | np.ndarray, dtype: type = np.int32, padding: int = 0) -> Any:
        return np.pad(np.asarray(values, dtype), (0, height - count), constant_values=padding)

    position = np.arange(width)
    sampled = position < per_row(lengths)[:, None]

    def per_token(values: Sequence, dtype: type) -> Any:
        padded: np.ndarray = np.zeros((height, width), dtype)
        padded[sampled] = np.concatenate([*values, np.zeros(0, dtype)])
        return padded

    free = sampled if forced is None else sampled & ~per_token(forced, bool)
    # A row that is all forced keeps its first token, with a gap of 0, and so stays in its groups.
    all_forced = sampled[:, 0] & ~free.any(-1)
    tokens = free.copy()
    tokens[all_forced, 0] = True
    span = free
    if spans is not None:
        starts = per_row([start for start, _ in spans])[:, None]
        ends = per_row([end for _, end in spans])[:, None]
        span = free & (starts <= position) & (position < ends)

    episode_ids = _segment_ids(zip(task, range(count) if episode is None else episode, strict=True))
    padded_gaps = per_token(gaps, np.float32)
    details = {}
    if turn is not None:
        details["previous"] = per_row(_previous(episode_ids, turn), padding=-1)
    if won is not None:
        details["won"] = per_row(won, bool)
    if valid is not None:
        details["valid"] = per_row(valid, bool)
    if logprobs is not None:
        details["teacher"] = padded_gaps + per_token(logprobs, np.float32)
    if states is not None:
        pairs = zip(task, states, strict=True)
        state_ids = _segment_ids((name, state) for name, pair in pairs for state in pair)
        details["state"] = per_row(state_ids[::2])
        details["next_state"] = per_row(state_ids[1::2])
    if forced is not None:
        padded_gaps[~free] = 0

    return Rows(
        task=per_row(_segment_ids(task)),
        anchor=per_row(_segment_ids(zip(task, anchor, strict=True))),
        episode=per_row(episode_ids),
        episode_return=per_row(episode_return, np.float32),
        step_return=per_row(step_return, np.float32),
        gaps=padded_gaps,
        tokens=tokens,
        span=span,
        **details,
    )
