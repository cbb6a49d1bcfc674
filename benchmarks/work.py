"""Counts the arithmetic that rows need, and the room that packs give them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from uniopsd.model.architecture import Architecture
from uniopsd.model.packing import Layout, pack_rows
from uniopsd.records import Ids, Turn


@dataclasses.dataclass
class Work:
    """A token that rows of one lane share counts once, and padding counts as room alone."""

    tokens: int = 0
    pairs: int = 0  # of a token and one that it attends to
    targets: int = 0
    written_out: int = 0  # the tokens, if rows shared nothing
    room: int = 0
    lane_pairs: int = 0  # below the lanes' diagonals, which cuDNN computes under a mask

    def add(
        self, prompts: Sequence[Ids], responses: Sequence[Ids], layout: Layout, replicas: int = 1
    ) -> "Work":
        for batch in pack_rows(prompts, responses, layout, replicas):
            is_real = np.zeros(batch.pack.tokens.shape, bool)
            for place in batch.places:
                is_real[place.lane, place.path] = True
                self.written_out += len(place.path)
            self.tokens += int(is_real.sum())
            self.pairs += int((batch.pack.positions[is_real] + 1).sum())
            self.targets += int((batch.pack.sources >= 0).sum())
            self.room += is_real.size
            self.lane_pairs += is_real.size * (is_real.shape[1] + 1) // 2
        return self

    def forward_flops(self, model: Architecture) -> int:
        """Of a model whose layers all attend without a window. A gradient takes three times it."""
        per_pair = 2 * model.layers * model.heads * model.head_dim
        per_target = model.vocab * model.width
        matrices = self.tokens * model.layer_matrices
        return 2 * (matrices + self.pairs * per_pair + self.targets * per_target)


def learning_work(
    turns: Sequence[Turn], minibatch_rows: int, layout: Layout, replicas: int = 1
) -> Work:
    """Of one epoch's gradients."""
    work = Work()
    for start in range(0, len(turns), minibatch_rows):
        part = turns[start : start + minibatch_rows]
        prompts = [turn.prompt_ids for turn in part]
        work.add(prompts, [turn.response_ids for turn in part], layout, replicas)
    return work
