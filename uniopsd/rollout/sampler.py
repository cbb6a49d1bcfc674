"""Continuous batching: a request takes a slot as soon as one is free, and leaves when it ends."""

import collections
import dataclasses
import hashlib
import json
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from uniopsd.model.kv_cache import Cache, abstract_cache
from uniopsd.model.packing import Batch, pack_rows
from uniopsd.model.sharding import put
from uniopsd.model.spec import ModelSpec, Weights
from uniopsd.model.streams import launch
from uniopsd.records import Ids
from uniopsd.rollout.decoding import Progress, decode, prefill, take_snapshot
from uniopsd.rollout.policy import Policy


@dataclasses.dataclass(eq=False)
class Request:
    """A prompt, and the response to it so far."""

    prompt_ids: Ids
    seed: Sequence[Any]  # JSON values; the response depends on no slot, device or neighbour
    limit: int
    tokens: list[int] = dataclasses.field(default_factory=list)
    logprobs: list[float] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        digest = hashlib.blake2b(json.dumps(self.seed).encode(), digest_size=8).digest()
        self.key = np.frombuffer(digest, "<u4")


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


class _Stream:
    """A KV cache, and the requests that are decoded in it together."""

    def __init__(
        self, policy: Policy, spec: ModelSpec, snapshot: Weights, slots: int, temperature: float
    ) -> None:
        self.policy, self.spec, self.snapshot, self.slots = policy, spec, snapshot, slots
        self.temperature, limits = np.float32(temperature), policy.chat.limits
        like = abstract_cache(spec, slots, limits.prompt + limits.response)
        self.cache = Cache(*(jnp.zeros(x.shape, x.dtype, device=x.sharding) for x in like))
        # For each replica, the request in each of its busy slots.
        self.running: list[dict[int, Request]] = [{} for _ in range(spec.replicas)]
        self._burst: Any = None

    @property
    def load(self) -> int:
        return sum(map(len, self.running))

    def start_burst(self, admitted: Sequence[Request]) -> None:
        self._prefill(admitted)
        if not self.load:
            return
        rollout, sizes = self.policy.config.rollout, self.policy.config.batch.sizes
        step = -(-self.slots // sizes)
        count = min(-(-max(map(len, self.running)) // step) * step, self.slots)
        table = np.zeros((len(self.running), count, 5), np.int32)
        keys = np.zeros((len(self.running), count, 2), np.uint32)
        for replica, running in enumerate(self.running):
            for i, (slot, request) in enumerate(running.items()):
                produced, newest = len(request.tokens), (request.tokens or request.prompt_ids)[-1]
                length = len(request.prompt_ids) + produced
                table[replica, i] = slot, newest, length, produced, request.limit
                keys[replica, i] = request.key
        progress = put(Progress._make([*np.moveaxis(table, -1, 0), keys]), self.spec.mesh)
        static = self.spec, rollout.burst, self.policy.chat.end_tokens
        self.cache, *self._burst = decode(
            *static, self.snapshot, self.cache, progress, self.temperature
        )

    def finish_burst(self) -> list[Request]:
        if self._burst is None:
            return []
        (tokens, logprobs), self._burst = jax.device_get(self._burst), None
        counts, ended = (tokens >= 0).sum(-1), []
        for replica, running in enumerate(self.running):
            for i, (slot, request) in enumerate(list(running.items())):
                request.tokens += tokens[replica, i, : counts[replica, i]].tolist()
                request.logprobs += logprobs[replica, i, : counts[replica, i]].tolist()
                at_limit = len(request.tokens) >= request.limit
                if at_limit or request.tokens[-1] in self.policy.chat.end_tokens:
                    ended.append(running.pop(slot))
        return ended

    def _prefill(self, admitted: Sequence[Request]) -> None:
        free = [[s for s in range(self.slots) if s not in running] for running in self.running]
        seats: list[tuple[int, int]] = []
        for request in admitted:
            replica = max(range(len(free)), key=lambda i: len(free[i]))
            seats.append((replica, slot := free[replica].pop()))
            self.running[replica][slot] = request
        prompts = [request.prompt_ids for request in admitted]
        responses = [np.zeros(0, np.int32)] * len(prompts)
        replicas = [replica for replica, _ in seats]
        layout = self.policy.prefill_layout
        for batch in pack_rows(prompts, responses, layout, len(free), replicas):
            inputs = put((batch.pack, *self._destinations(batch, seats)), self.spec.mesh)
            self.cache = prefill(self.spec, self.snapshot, self.cache, *inputs)

    def _destinations(self, batch: Batch, seats: Sequence[tuple[int, int]]) -> tuple[Any, Any]:
        """The slots that a pack fills, and where in its replica's lanes each token of theirs is."""
        replicas, (lanes, width) = len(self.running), batch.pack.tokens.shape
        slots = np.full((replicas, self.slots), -1, np.int32)
        sources = np.zeros((replicas, self.slots, self.cache.capacity), np.int32)
        filled = [0] * replicas
        for place in batch.places:
            replica, slot = seats[place.row]
            slots[replica, filled[replica]] = slot
            start = place.lane % (lanes // replicas) * width
            sources[replica, filled[replica], : len(place.path)] = start + place.path
            filled[replica] += 1
        return slots, sources


class Sampler:
    """Samples from a frozen copy of the weights. Every host must make one at the same time."""

    def __init__(self, policy: Policy, weights: Weights, requests: int, temperature: float) -> None:
        spec, snapshot = _on_this_host(policy.spec, take_snapshot(policy.spec, weights))
        slots = -(-slots_for(policy.config.rollout.slots, requests, spec.replicas) // spec.streams)
        self.policy, self.room = policy, slots * spec.replicas
        self.streams = [
            _Stream(policy, spec, snapshot, slots, temperature) for _ in range(spec.streams)
        ]
        self.waiting: collections.deque[Request] = collections.deque()
        self._turn = 0  # Streams take turns, whichever is ready first, so that reruns agree.

    @property
    def busy(self) -> bool:
        return bool(self.waiting) or any(stream.load for stream in self.streams)

    def start_burst(self) -> None:
        """Admits waiting requests and starts decoding, without waiting for the devices."""
        stream, requests = self.streams[self._turn], sum(x.load for x in self.streams)
        share = min(-(-(requests + len(self.waiting)) // len(self.streams)), self.room)
        count = min(share - stream.load, len(self.waiting))
        launch(self._turn, stream.start_burst, [self.waiting.popleft() for _ in range(count)])

    def finish_burst(self) -> list[Request]:
        """Waits for the oldest burst, and returns the requests that it ended."""
        self._turn = (self._turn + 1) % len(self.streams)
        return self.streams[self._turn].finish_burst()

    def complete(self, requests: Sequence[Request]) -> None:
        """Samples all of `requests` to their ends."""
        self.waiting.extend(requests)
        while self.busy:
            self.start_burst()
            self.finish_burst()
