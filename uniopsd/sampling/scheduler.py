"""Continuous batching: a sequence takes a slot as soon as one is free, and leaves when it ends.

The scheduler launches bursts of decode steps. On an accelerator it launches the next before it
reads the last, so the devices work while the host steps environments and tokenises. What it decides
depends on the order of the sequences and on their tokens, and never on time.
"""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from uniopsd.records import Weights
from uniopsd.sampling.block_manager import BlockManager
from uniopsd.sampling.burst import lay_out_burst
from uniopsd.sampling.choices import ConstrainedSampling
from uniopsd.sampling.decode import DecodeSettings, Sampled
from uniopsd.sampling.drafts import NO_TOKEN, Corpus
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.policy_spec import PolicySpec
from uniopsd.sampling.prefill import prefill_passes
from uniopsd.sampling.prefix_cache import PrefixCache, Slot
from uniopsd.sampling.runner import ModelRunner
from uniopsd.sampling.sequence import BySlot, TokenSequence
from uniopsd.sampling.shapes import SamplerShapes, slots_for
from uniopsd.sampling.snapshot import host_snapshot
from uniopsd.text.chat import Chat

_MOST_CHUNKED_BACKLOG = 1024  # prompt tokens per replica; more get a packed prefill


class _BurstInFlight(NamedTuple):
    rows: list[BySlot]
    sampled: Sampled


class Scheduler:
    """Decides which sequences the devices work on, and gives back those that have ended."""

    def __init__(
        self,
        runner: ModelRunner,
        chat: Chat,
        sampling: SamplingParams,
    ) -> None:
        self.runner = runner
        self.shapes = shapes = runner.shapes
        self.chat = chat
        self.sampling = sampling
        self._last_sampling = sampling
        self.constraints = ConstrainedSampling(runner, sampling)
        replicas = shapes.spec.replicas
        self.capacity = replicas * shapes.slots
        self.waiting = collections.deque[TokenSequence]()
        self.running: list[BySlot] = [{} for _ in range(replicas)]
        reusable_tokens = shapes.most_tokens if shapes.can_rewind else 0
        self.prefixes = PrefixCache(replicas, shapes.slots, reusable_tokens)
        self.blocks = BlockManager(shapes)
        self.corpus = Corpus(runner.set_corpus) if shapes.drafting else None
        self._forced: list[TokenSequence] = []  # ended without the model seeing them
        self._bursts = collections.deque[_BurstInFlight]()
        self._steps_since_admission = 0

    @property
    def load(self) -> int:
        return len(self.waiting) + len(self._forced) + sum(map(len, self.running))

    def add(self, sequence: TokenSequence) -> None:
        (self._forced if sequence.ended else self.waiting).append(sequence)

    def step(self) -> list[TokenSequence]:
        """Launches more work, and returns the sequences that have ended."""
        left_in_flight = self.shapes.spec.backend.lookahead if self._launch() else 0
        while len(self._bursts) > left_in_flight:
            self._collect_burst(self._bursts.popleft())
        self.constraints.collect(self.running)
        forced, self._forced = self._forced, []
        return forced + self._release_ended()

    def _launch(self) -> bool:
        """Admits waiting sequences and starts the devices. Tells whether a burst is among it."""
        admitted = self._admit()
        if not any(self.running):
            return False
        self._reserve_blocks()
        self._prefill_if_due(admitted)
        launched_burst = self._launch_burst()
        if self.constraints.launch(self.running, self.blocks.tables):
            self._steps_since_admission += 1
        return launched_burst

    def _occupied(self) -> Iterator[tuple[Slot, TokenSequence]]:
        for replica, sequences in enumerate(self.running):
            for number, sequence in sequences.items():
                yield Slot(replica, number), sequence

    def _those(self, condition: Callable[[TokenSequence], bool]) -> list[BySlot]:
        return [
            {number: sequence for number, sequence in sequences.items() if condition(sequence)}
            for sequences in self.running
        ]

    def _admit(self) -> list[TokenSequence]:
        """Moves waiting sequences into free slots, where they keep what the slot holds of them."""
        busy = sum(map(len, self.running))
        count = min(self.capacity - busy, len(self.waiting))
        # Constrained sequences go a step at a time, and a prefill after each would be wasteful.
        if not count or (busy and self._steps_since_admission < self.shapes.burst):
            return []
        admitted = self._next_waiting(count)
        if not admitted:
            return []
        self._steps_since_admission = 0
        free = np.ones((len(self.running), self.shapes.slots), bool)
        for replica, sequences in enumerate(self.running):
            free[replica, list(sequences)] = False
        prompts = [sequence.ids for sequence in admitted]
        slots = self.prefixes.assign(prompts, free)
        for sequence, prompt, slot in zip(admitted, prompts, slots, strict=True):
            self.running[slot.replica][slot.number] = sequence
            sequence.cached = int(self.prefixes.matches(prompt[:-1])[slot])
            self.prefixes.hold(slot, prompt[: sequence.cached])
        return admitted

    def _next_waiting(self, count: int) -> list[TokenSequence]:
        """Up to so many that need the model. Others have made some choices known meanwhile."""
        taken: list[TokenSequence] = []
        while self.waiting and len(taken) < count:
            sequence = self.waiting.popleft()
            self.constraints.advance(sequence)
            (self._forced if sequence.ended else taken).append(sequence)
        return taken

    def _reserve_blocks(self) -> None:
        """Makes room for all that may be written before this launch's results are read."""
        burst = self.shapes.burst
        most_per_step = 1 + self.shapes.most_drafts
        tokens = np.zeros((len(self.running), self.shapes.slots), np.int64)
        for replica, sequences in enumerate(self.running):
            for number, sequence in sequences.items():
                ahead = most_per_step * (sequence.steps_in_flight + burst)
                response = min(len(sequence.tokens) + ahead, sequence.limit)
                tokens[replica, number] = len(sequence.prompt_ids) + response
        sources = self.blocks.reserve(tokens, self.prefixes.last_used)
        if sources is not None:
            self.runner.resize_cache(sources)
        self.prefixes.truncate(self.blocks.capacities)

    def _prefill_if_due(self, admitted: list[TokenSequence]) -> None:
        """Prefills all prompts in packs, unless they can ride in the decode steps as chunks."""
        if not admitted:
            return
        new = set(admitted)
        backlog = {
            slot: sequence
            for slot, sequence in self._occupied()
            if sequence.to_prefill > 0 and (sequence.trie is None or sequence in new)
        }
        if not backlog or self._can_be_chunked(backlog.values()):
            return
        for work in prefill_passes(self.shapes, backlog, self.prefixes, self.blocks):
            self.runner.prefill(work)

    def _can_be_chunked(self, backlog: Iterable[TokenSequence]) -> bool:
        longest = self.shapes.step(self.shapes.slots).context
        tokens = 0
        for sequence in backlog:
            if sequence.trie is not None or sequence.length > longest:
                return False
            tokens += sequence.to_prefill
        return tokens <= _MOST_CHUNKED_BACKLOG * len(self.running)

    def _next_sampling(self) -> SamplingParams:
        """A burst samples in one way, so sequences with different settings take turns."""
        wanted = {x.sampling or self.sampling for _, x in self._occupied() if _can_decode(x)}
        later = [sampling for sampling in wanted if sampling > self._last_sampling]
        self._last_sampling = min(later or wanted, default=self._last_sampling)
        return self._last_sampling

    def _launch_burst(self) -> bool:
        shapes = self.shapes
        sampling = self._next_sampling()
        decoding = self._those(
            lambda x: _can_decode(x) and (x.sampling or self.sampling) == sampling
        )
        prefilling = self._those(lambda sequence: sequence.trie is None and sequence.to_prefill > 0)
        if not (any(decoding) or any(prefilling)):
            return False
        step = shapes.step(max(map(len, decoding)), prompts_wait=any(prefilling))
        burst = lay_out_burst(shapes, step, decoding, prefilling, self.blocks.tables)
        _, top_k, top_p = sampling
        settings = DecodeSettings(step, shapes.burst, self.chat.end_tokens, top_k, top_p)
        sampled = self.runner.decode(settings, burst, sampling.temperature)
        self._bursts.append(_BurstInFlight(decoding, sampled))

        for replica, prompts in enumerate(prefilling):
            for number, sequence in prompts.items():
                self.prefixes.hold(Slot(replica, number), sequence.prompt_ids[: sequence.cached])
        for rows in decoding:
            for sequence in rows.values():
                sequence.steps_in_flight += shapes.burst
        self._steps_since_admission += shapes.burst
        return True

    def _collect_burst(self, burst: _BurstInFlight) -> None:
        sampled = self.runner.fetch(burst.sampled)
        accepted = sampled.tokens != NO_TOKEN
        for replica, rows in enumerate(burst.rows):
            tokens = sampled.tokens[replica][accepted[replica]].tolist()
            logprobs = sampled.logprobs[replica][accepted[replica]].tolist()
            ends = accepted[replica].sum((1, 2)).cumsum().tolist()
            for sequence, start, end in zip(rows.values(), [0, *ends], ends, strict=False):
                sequence.steps_in_flight -= self.shapes.burst
                if not sequence.ended:
                    sequence.extend(tokens[start:end], logprobs[start:end], self.chat)

    def _release_ended(self) -> list[TokenSequence]:
        ended = []
        for replica, sequences in enumerate(self._those(lambda sequence: sequence.ended)):
            for number, sequence in sequences.items():
                del self.running[replica][number]
                self.prefixes.hold(Slot(replica, number), sequence.ids[: sequence.cached])
                ended.append(sequence)
        if self.corpus:
            self.corpus.add_responses(ended)
        return ended


def _can_decode(sequence: TokenSequence) -> bool:
    """Whether a free sequence has its prompt cached, and may outlast the steps in flight."""
    may_go_on = len(sequence.tokens) + sequence.steps_in_flight < sequence.limit
    return sequence.trie is None and not sequence.to_prefill and may_go_on


def new_scheduler(
    policy: PolicySpec, weights: Weights, requests_at_once: int, sampling: SamplingParams
) -> Scheduler:
    """A scheduler on a frozen copy of the weights. Every host must make one at the same time."""
    config = policy.config
    if config.rollout.drafts > 0 and policy.spec.architecture.recurrent_layers:
        policy.chat.warn_once(
            f"rollout.drafts={config.rollout.drafts} has no effect, since this model's recurrent "
            "layers cannot take a wrong draft back. Responses are the same without drafts. Set "
            "it to -1 or 0."
        )
    spec, snapshot = host_snapshot(policy.spec, weights, config.mesh.sampler_tensor)
    slots = slots_for(config, spec, requests_at_once)
    shapes = SamplerShapes(config, spec, policy.chat.limits, slots)
    return Scheduler(ModelRunner(shapes, snapshot), policy.chat, sampling)


def complete(scheduler: Scheduler, sequences: Iterable[TokenSequence]) -> None:
    """Samples all of `sequences` to their ends."""
    for sequence in sequences:
        scheduler.add(sequence)
    while scheduler.load:
        scheduler.step()
