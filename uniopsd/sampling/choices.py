"""Samples constrained sequences, a choice at a time.

A group's episodes often meet the same prompt and begin their responses alike. Those that face the
same choice share one pass through the model, and each still draws with its own noise.
"""

import hashlib

import jax
import numpy as np

from uniopsd.records import Values
from uniopsd.sampling.constrained_step import Chooser, lay_out_constrained_step
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.runner import ModelRunner
from uniopsd.sampling.sequence import BySlot, TokenSequence


def _tokens_so_far(sequence: TokenSequence) -> bytes:
    return hashlib.blake2b(sequence.ids.tobytes(), digest_size=16).digest()


class ConstrainedSampling:
    """It keeps the logits of all options that its snapshot of the weights has met."""

    def __init__(self, runner: ModelRunner, sampling: SamplingParams) -> None:
        self._runner = runner
        self._sampling = sampling
        self._logits: dict[bytes, dict[int, float]] = {}  # by the tokens before them
        self._in_flight: tuple[list[Chooser], jax.Array] | None = None

    def launch(self, running: list[BySlot], block_tables: np.ndarray) -> bool:
        """Starts a step for those that face a new choice, and tells whether there are any."""
        asking = _with_new_choices(running)
        if not any(asking):
            return False
        step = lay_out_constrained_step(asking, coarse=self._runner.shapes.layout.sizes <= 2)
        self._in_flight = step.choosers, self._runner.decode_choices(step, block_tables.copy())
        return True

    def collect(self, running: list[BySlot]) -> None:
        """Waits for the step, and makes every choice whose logits are then known."""
        if not self._in_flight:
            return
        choosers, on_devices = self._in_flight
        self._in_flight = None
        logits = self._runner.fetch(on_devices)
        for sequence, replica, options in choosers:
            self._remember(sequence, logits[replica, options])
        for sequences in running:
            for sequence in sequences.values():
                self.advance(sequence)

    def _remember(self, sequence: TokenSequence, logits: Values) -> None:
        """Keeps the logits of the sequence's present options."""
        known = self._logits.setdefault(_tokens_so_far(sequence), {})
        for token, logit in zip(sequence.trie or (), logits.tolist(), strict=True):
            known.setdefault(token, logit)

    def advance(self, sequence: TokenSequence) -> None:
        """Makes the sequence's choices for as long as the logits of all its options are known."""
        while sequence.trie:
            known = self._logits.get(_tokens_so_far(sequence), {})
            if not sequence.trie.keys() <= known.keys():
                return
            sequence.choose(np.array([known[token] for token in sequence.trie]), self._sampling)


def _with_new_choices(running: list[BySlot]) -> list[BySlot]:
    """Those with an option that no older sequence has after the same tokens. The others wait."""
    asked: dict[bytes, set[int]] = {}
    chosen: list[BySlot] = [{} for _ in running]
    for sequences, kept in zip(running, chosen, strict=True):
        for slot, sequence in sequences.items():
            if not sequence.trie:
                continue
            options = asked.setdefault(_tokens_so_far(sequence), set())
            if not options.issuperset(sequence.trie):
                options.update(sequence.trie)
                kept[slot] = sequence
    return chosen
