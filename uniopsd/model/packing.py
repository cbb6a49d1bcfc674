"""Packs rows into lanes of a few fixed shapes, with every shared prefix stored once."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.model.attention import TILE
from uniopsd.model.pack import Options, Pack
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Allowed, Ids

_RECONSIDERED, _LOOKAHEAD = 2, 8  # rows at the end of a lane, and rows that may take their place
_OPTIONS_PER_TOKEN = 4  # a lane's room for them, doubled until every row's fit


def _padded(tokens: int) -> int:
    """Whole tiles, or a power of two below one tile."""
    if tokens > TILE:
        return -(-tokens // TILE) * TILE
    return 1 << (tokens - 1).bit_length()


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which shapes packs may take."""

    tokens: int  # per replica
    lane_tokens: int
    sizes: int
    longest: int  # no row is longer
    share_prefixes: bool = True
    with_paths: bool = False  # whether packs have `paths`, for what reads rows written out in full
    most_rows: int = 0  # in a lane; 0 for any number

    def shapes(self, row_tokens: int) -> list[tuple[int, int]]:
        """The (lanes per replica, width) that hold a row of this length, smallest first."""
        width = _padded(min(self.lane_tokens, self.tokens))
        while width < row_tokens:
            width = min(2 * width, _padded(max(self.longest, row_tokens)))
        full_pack = max(self.tokens // width, 1) * width
        shapes = set()
        for size in range(1, self.sizes + 1):
            tokens = max(full_pack * size // self.sizes, 1)
            shapes.add((max(tokens // width, 1), min(_padded(tokens), width)))
        return sorted(shapes)

    def path_width(self, width: int) -> int:
        """The width of `Pack.paths`. It has rows written out in full, so it gets a quarter more."""
        if not self.with_paths:
            return 0
        return _padded(width + width // 4 if self.share_prefixes else width)


def batch_layout(config: Config, spec: ModelSpec, longest: int) -> Layout:
    """The config's layout for rows of up to `longest` tokens."""
    batch = config.batch
    return Layout(
        tokens=batch.tokens or spec.backend.tokens,
        lane_tokens=batch.lane_tokens,
        sizes=batch.sizes or spec.backend.sizes,
        longest=longest,
        share_prefixes=batch.share_prefixes,
        with_paths=spec.kernel.needs_paths or spec.architecture.recurrent_layers > 0,
        most_rows=spec.kernel.most_rows,
    )


class _Lane(NamedTuple):
    rows: tuple[int, ...] = ()
    shared: tuple[int, ...] = ()  # the tokens that each row has in common with the one before
    used: int = 0  # tokens
    written_out: int = 0  # the tokens that the rows would take if they shared nothing
    targets: int = 0
    options: int = 0

    def paths(self, inputs: Mapping[int, Ids]) -> Iterator[Ids]:
        """Where each row's tokens lie."""
        path = np.zeros(0, np.int32)
        used = 0
        for row, shared in zip(self.rows, self.shared, strict=True):
            own = np.arange(used, used + len(inputs[row]) - shared, dtype=np.int32)
            used += len(own)
            path = np.concatenate([path[:shared], own])
            yield path


def _common_prefix(first: Ids, second: Ids) -> int:
    length = min(len(first), len(second))
    differs = first[:length] != second[:length]
    return int(differs.argmax()) if differs.any() else length


class Place(NamedTuple):
    row: int
    lane: int
    path: Ids  # where the row's tokens lie in the lane
    targets: slice  # where its response lies among the lane's targets
    scored: Ids  # which of the response's tokens those are


@dataclasses.dataclass(frozen=True)
class Batch:
    """A pack, and where its rows are."""

    pack: Pack
    places: list[Place]

    def spread(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Each row's values, which run over its response's tokens, laid out like the targets."""
        like = np.asarray(values[self.places[0].row])
        dtype = np.int32 if like.dtype == np.int32 else np.float32
        laid_out = np.zeros((*self.pack.targets.shape, *like.shape[1:]), dtype)
        for place in self.places:
            laid_out[place.lane, place.targets] = values[place.row][place.scored]
        return laid_out


class _Packer:
    """Packs rows that are all constrained, or all free."""

    def __init__(
        self,
        prompts: Mapping[int, Ids],
        responses: Sequence[Ids],
        allowed: Sequence[Allowed | None],
        layout: Layout,
    ) -> None:
        self.responses = responses
        self.allowed = allowed
        self.layout = layout
        self.inputs: dict[int, Ids] = {}  # by row: the tokens that the model reads
        self.scored: dict[int, Ids] = {}  # the positions in the response that had a choice
        self.options: dict[int, int] = {}  # how many tokens a constraint allowed there, in all
        for row, prompt in prompts.items():
            counts = np.array([len(tokens) for tokens in allowed[row] or ()], np.int32)
            scored = np.flatnonzero(counts > 1) if len(counts) else np.arange(len(responses[row]))
            # A row's last target predicts nothing, so neither it nor what follows is an input.
            read = responses[row][: scored.max(initial=-1) + 1]
            self.inputs[row] = np.concatenate([prompt, read])[:-1]
            self.scored[row] = scored
            self.options[row] = int(counts[counts > 1].sum())
        order = sorted(prompts, key=lambda row: self.inputs[row].tobytes())
        self.rank = {row: rank for rank, row in enumerate(order)}
        # Two rows have in common the least that any neighbours between them have.
        self.common = [
            _common_prefix(self.inputs[a], self.inputs[b]) if layout.share_prefixes else 0
            for a, b in itertools.pairwise(order)
        ]
        self.most_options = max(self.options.values())

    def option_room(self, width: int) -> int:
        room = _OPTIONS_PER_TOKEN * width
        return room << (max(self.most_options - 1, 0) // room).bit_length()

    def _extended(self, lane: _Lane, row: int, width: int) -> _Lane | None:
        """The lane with one more row, if it has room for what the row does not share."""
        shared = min(self.common[self.rank[lane.rows[-1]] : self.rank[row]]) if lane.rows else 0
        length = len(self.inputs[row])
        used = lane.used + length - shared
        written_out = lane.written_out + length
        targets = lane.targets + len(self.scored[row])
        options = lane.options + self.options[row]
        if max(used, targets) > width or options > self.option_room(width):
            return None
        if self.layout.with_paths and written_out > self.layout.path_width(width):
            return None
        if 0 < self.layout.most_rows <= len(lane.rows):
            return None
        return _Lane((*lane.rows, row), (*lane.shared, shared), used, written_out, targets, options)

    def _fullest(self, lane: _Lane, rows: Sequence[int], width: int) -> _Lane:
        """The lane with that choice of `rows` which holds most tokens, or nearly fills it."""
        best = lane
        for index, row in enumerate(rows):
            if longer := self._extended(lane, row, width):
                fullest = self._fullest(longer, rows[index + 1 :], width)
                best = max(best, fullest, key=lambda lane: lane.written_out)
                if width - best.used <= max(width // 128, 8):
                    break
        return best

    def fill(self, rows: Sequence[int], width: int) -> list[_Lane]:
        """Puts rows in lanes, in sorted order to share most. A lane's last are chosen to fit."""
        waiting = collections.deque(sorted(rows, key=self.rank.__getitem__))
        lanes = []
        while waiting:
            stages = [_Lane()]
            while waiting and (longer := self._extended(stages[-1], waiting[0], width)):
                stages.append(longer)
                waiting.popleft()
            kept = stages[max(len(stages) - 1 - _RECONSIDERED, 1)]
            choice = [*stages[-1].rows[len(kept.rows) :]]
            choice += [waiting.popleft() for _ in range(min(_LOOKAHEAD, len(waiting)))]
            lane = self._fullest(kept, choice, width)
            lanes.append(lane)
            waiting.extendleft(row for row in reversed(choice) if row not in lane.rows)
        return lanes

    def batch(self, pools: Sequence[Sequence[_Lane]], height: int, width: int) -> Batch:
        """The arrays of one pack, in which each pool of lanes takes `height` of them."""
        shape = len(pools) * height, width
        tokens, positions, targets = np.zeros((3, *shape), np.int32)
        ends = np.tile(np.arange(1, width + 1, dtype=np.int32), (shape[0], 1))
        sources = np.full(shape, -1, np.int32)
        paths = np.full((shape[0], self.layout.path_width(width)), -1, np.int32)
        places = []
        for pool, lanes in enumerate(pools):
            for index, lane in enumerate(lanes, pool * height):
                start = end = 0
                own_paths = list(lane.paths(self.inputs))
                for row, path in zip(lane.rows, own_paths, strict=True):
                    scored = self.scored[row]
                    own = slice(start, start + len(scored))
                    start = own.stop
                    end = max(end, path.max(initial=-1) + 1)
                    tokens[index, path] = self.inputs[row]
                    ends[index, path] = end
                    positions[index, path] = np.arange(len(path))
                    sources[index, own] = path[len(path) - 1 - scored[-1:] + scored]
                    targets[index, own] = self.responses[row][scored]
                    places.append(Place(row, index, path, own, scored))
                if self.layout.with_paths:
                    paths[index, : lane.written_out] = np.concatenate(own_paths)
        options = self._options(places, *shape) if self.most_options else None
        return Batch(Pack(tokens, positions, ends, paths, sources, targets, options), places)

    def _options(self, places: Sequence[Place], lanes: int, width: int) -> Options:
        tokens = np.zeros((lanes, self.option_room(width)), np.int32)
        owners = np.full_like(tokens, -1)
        filled = [0] * lanes
        for row, lane, _, targets, scored in places:
            masks = self.allowed[row] or ()
            for target, position in enumerate(scored, targets.start):
                start = filled[lane]
                filled[lane] += len(masks[position])
                tokens[lane, start : filled[lane]] = masks[position]
                owners[lane, start : filled[lane]] = target
        return Options(tokens, owners)


def pack_rows(
    prompts: Sequence[Ids],
    responses: Sequence[Ids],
    layout: Layout,
    replicas: int,
    replica_of: Sequence[int] | None = None,
    allowed: Sequence[Allowed | None] | None = None,
) -> Iterator[Batch]:
    """Packs the free rows, and then the constrained ones. A row that is all forced is in no pack.

    `replica_of` pins rows to replicas.
    """
    allowed = allowed or [None] * len(prompts)
    free = [row for row, masks in enumerate(allowed) if masks is None]
    chosen = [row for row, masks in enumerate(allowed) if masks and max(map(len, masks)) > 1]
    for rows in filter(None, (free, chosen)):
        packer = _Packer({row: prompts[row] for row in rows}, responses, allowed, layout)
        pools = [rows]
        if replica_of is not None:
            pools = [[row for row in rows if replica_of[row] == i] for i in range(replicas)]
        yield from _packs(packer, pools, replicas)


def _packs(packer: _Packer, pools: list[list[int]], replicas: int) -> Iterator[Batch]:
    """Full packs, then the smallest that holds the rest. A pool is one replica's rows, or all."""
    *smaller_shapes, (lanes, width) = packer.layout.shapes(max(map(len, packer.inputs.values())))
    replicas_per_pool = replicas // len(pools)
    height = lanes * replicas_per_pool
    filled = [packer.fill(rows, width) for rows in pools]
    while max(map(len, filled)) > height:
        yield packer.batch([pool[:height] for pool in filled], height, width)
        filled = [pool[height:] for pool in filled]

    remaining = [[row for lane in pool for row in lane.rows] for pool in filled]
    longest = max(len(packer.inputs[row]) for rows in remaining for row in rows)
    used = max(sum(lane.used for lane in pool) for pool in filled)
    for lanes, narrower in smaller_shapes:
        lower = lanes * replicas_per_pool
        if longest > narrower or used > lower * narrower:
            continue
        refilled = filled
        if narrower != width:
            refilled = [packer.fill(rows, narrower) for rows in remaining]
        if max(map(len, refilled)) <= lower:
            yield packer.batch(refilled, lower, narrower)
            return
    yield packer.batch(filled, height, width)
