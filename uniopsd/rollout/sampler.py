"""Continuous batching: a request takes a slot as soon as one is free, and leaves when it ends."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from uniopsd.model.kv_cache import abstract_cache, grown_cache, recall, store_prompts
from uniopsd.model.packing import pack_rows
from uniopsd.model.sharding import put
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights
from uniopsd.rollout.decoding import Progress, decode, decode_choices, prefill, take_snapshot
from uniopsd.rollout.offers import Offer, next_offer
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.prefixes import Prefixes
from uniopsd.rollout.request import Request, Sampling, Seats


def _on_this_host(spec: ModelSpec, snapshot: Weights) -> tuple[ModelSpec, Weights]:
    """The same buffers on this host's part of the mesh, so that hosts sample independently."""
    if jax.process_count() == 1:
        return spec, snapshot
    mesh = spec.mesh.local_mesh

    def view(x: Any) -> jax.Array:
        shards = [shard.data for shard in x.addressable_shards]
        sharding = NamedSharding(mesh, x.sharding.spec)
        return jax.make_array_from_single_device_arrays(x.shape, sharding, shards)

    return dataclasses.replace(spec, mesh=mesh), jax.tree.map(view, snapshot)


def slots_for(most: int, requests: int, replicas: int) -> int:
    """Slots per replica for so many requests at a time, from few enough values to compile once."""
    needed = max(-(-requests // replicas), 1)
    return min(most, 1 << (needed - 1).bit_length())


class Sampler:
    """A KV cache, and the requests that are decoded in it together."""

    def __init__(
        self, policy: Policy, spec: ModelSpec, snapshot: Weights, slots: int, sampling: Sampling
    ) -> None:
        self.policy, self.spec, self.snapshot, self.slots = policy, spec, snapshot, slots
        self.sampling = sampling
        self.prefixes = Prefixes(spec.replicas, slots, policy.most_tokens)
        self.cache: Any = None
        self.running: Seats = [{} for _ in range(spec.replicas)]
        self.room, self.waiting = slots * spec.replicas, collections.deque[Request]()
        self._forced: list[Request] = []  # left no choice at all, and so never seen by the model
        self._decoding: Any = None
        self._choosing: tuple[Offer, jax.Array] | None = None
        self._steps = 0  # since the last admission

    @property
    def load(self) -> int:
        return len(self.waiting) + len(self._forced) + self._busy_slots

    @property
    def _busy_slots(self) -> int:
        return sum(map(len, self.running))

    def _admit(self) -> list[Request]:
        self._forced = [request for request in self.waiting if request.trie == {}]
        for request in self._forced:
            self.waiting.remove(request)
        # Constrained requests go a step at a time, and a prefill after each would be wasteful.
        if self._busy_slots and self._steps < self.policy.burst:
            return []
        count = min(self.room - self._busy_slots, len(self.waiting))
        return [self.waiting.popleft() for _ in range(count)]

    def start_burst(self) -> None:
        """Admits waiting requests and starts decoding, without waiting for the devices."""
        admitted = self._admit()
        if requests := admitted + [x for running in self.running for x in running.values()]:
            self._make_room(requests)
        if admitted:
            self._prefill(admitted)
            self._steps = 0
        if any(free := self._seats(constrained=False)):
            self._decoding = free, self._decode(free)
            self._steps += self.policy.burst
        if any(constrained := self._seats(constrained=True)):
            offer = next_offer(constrained, coarse=self.policy.layout.sizes <= 2)
            inputs = put((offer.unread, offer.options), self.spec.mesh)
            static = self.spec, offer.run if self.spec.tuning.static_decoding else 0
            self.cache, logits = decode_choices(*static, self.snapshot, self.cache, *inputs)
            self._choosing, self._steps = (offer, logits), self._steps + 1

    def finish_burst(self) -> list[Request]:
        """Waits for the devices, and gives up the requests that have ended."""
        if self._decoding:
            seats, outputs = self._decoding
            for requests, tokens, logprobs in zip(seats, *jax.device_get(outputs), strict=True):
                for request, new, values in zip(requests.values(), tokens, logprobs, strict=False):
                    request.tokens += new[new >= 0].tolist()
                    request.logprobs += values[new >= 0].tolist()
                    if count := self.policy.chat.stop_after(request.tokens):
                        request.limit = count  # The rest of the burst is dropped.
                        del request.tokens[count:], request.logprobs[count:]
                    request.cached = len(request.prompt_ids) + len(request.tokens) - 1
        if self._choosing:
            asked, logits = self._choosing[0].asked, np.asarray(self._choosing[1])
            for request, replica, options in asked:
                request.choose(logits[replica, options], self.sampling)
        ended, self._forced, self._decoding, self._choosing = self._forced, [], None, None
        for replica, running in enumerate(self.running):
            for slot in [slot for slot, request in running.items() if self._has_ended(request)]:
                ended.append(request := running.pop(slot))
                self.prefixes.hold((replica, slot), request.ids[: request.cached])
        return ended

    def _has_ended(self, request: Request) -> bool:
        if request.trie is not None:
            return not request.trie
        at_limit = len(request.tokens) >= request.limit
        return at_limit or request.tokens[-1] in self.policy.chat.end_tokens

    def _seats(self, constrained: bool) -> Seats:
        return [
            {slot: x for slot, x in running.items() if (x.trie is not None) == constrained}
            for running in self.running
        ]

    def _decode(self, seats: Seats) -> Any:
        """Starts a burst of the unconstrained requests."""
        sizes = 1 if self.spec.tuning.static_decoding else self.policy.layout.sizes
        step = -(-self.slots // sizes)
        count = min(-(-max(map(len, seats)) // step) * step, self.slots)
        table = np.zeros((len(seats), count, 5), np.int32)
        keys = np.zeros((len(seats), count, 2), np.uint32)
        for replica, running in enumerate(seats):
            for i, (slot, request) in enumerate(running.items()):
                produced, newest = len(request.tokens), (request.tokens or request.prompt_ids)[-1]
                length = len(request.prompt_ids) + produced
                table[replica, i] = slot, newest, length, produced, request.limit
                keys[replica, i] = request.key
        progress = put(Progress._make([*np.moveaxis(table, -1, 0), keys]), self.spec.mesh)
        static = self.spec, self.policy.burst, self.policy.chat.end_tokens, self.sampling[1:]
        self.cache, *outputs = decode(
            *static, self.snapshot, self.cache, progress, np.float32(self.sampling.temperature)
        )
        return outputs

    def _make_room(self, requests: Sequence[Request]) -> None:
        """The cache grows with need, since the limits on length are usually far above it."""
        most, burst = self.policy.most_tokens, self.policy.burst
        needed = min(max(len(x.prompt_ids) + len(x.tokens) for x in requests) + burst, most)
        if self.cache is None or self.cache.capacity < needed:
            like = abstract_cache(self.spec, self.slots, needed, most)
            self.cache = grown_cache(self.cache, like)

    def _prefill(self, admitted: Sequence[Request]) -> None:
        """Caches the prompts. Each one's last token is left to the first decode step."""
        spec, prompts = self.spec, [request.ids for request in admitted]
        seats = self.prefixes.seat(prompts, self.running)
        for request, prompt, (replica, slot) in zip(admitted, prompts, seats, strict=True):
            self.running[replica][slot], request.cached = request, len(prompt) - 1
        responses, replicas = [np.zeros(0, np.int32)] * len(seats), [seat[0] for seat in seats]
        layout = self.policy.prefill_layout
        for batch in pack_rows(prompts, responses, layout, spec.replicas, replicas):
            moves = self.prefixes.moves(batch, prompts, seats, self.cache.capacity)
            packed = recall(spec, self.cache, *put(tuple(moves.held_at), spec.mesh))
            if count := max(map(len, moves.fresh)):
                end = moves.held_at.shape[-1]
                room = min(self.policy.prefill_room(count), end)
                fresh = [np.pad(x, (0, room - len(x)), constant_values=end) for x in moves.fresh]
                inputs = put((batch.pack, np.array(fresh, np.int32)), spec.mesh)
                packed = prefill(spec, self.snapshot, packed, *inputs)
            inputs = put((moves.slots, moves.sources), spec.mesh)
            self.cache = store_prompts(spec, self.cache, packed, *inputs)


def new_sampler(
    policy: Policy, weights: Weights, requests: int, sampling: Sampling | float
) -> Sampler:
    """Samples from a frozen copy of the weights. Every host must make one at the same time.

    A number is a temperature.
    """
    spec = policy.spec.for_sampling
    spec, snapshot = _on_this_host(spec, take_snapshot(spec, weights))
    slots = slots_for(policy.config.rollout.slots, requests, spec.replicas)
    how = sampling if isinstance(sampling, Sampling) else Sampling(sampling)
    return spec.tuning.sampler(lambda x: Sampler(policy, spec, snapshot, x, how), slots)


def complete(sampler: Sampler, requests: Sequence[Request]) -> None:
    """Samples all of `requests` to their ends."""
    sampler.waiting.extend(requests)
    while sampler.load:
        sampler.start_burst()
        sampler.finish_burst()
