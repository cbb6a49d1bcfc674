"""Continuous batching: a request takes a slot as soon as one is free, and leaves when it ends."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding

from uniopsd.model.spec import ModelSpec, Weights
from uniopsd.model.streams import launch
from uniopsd.rollout.decoding import take_snapshot
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.request import Request
from uniopsd.rollout.stream import Stream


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
    """Samples from a frozen copy of the weights. Every host must make one at the same time."""

    def __init__(self, policy: Policy, weights: Weights, requests: int, temperature: float) -> None:
        spec, snapshot = _on_this_host(policy.spec, take_snapshot(policy.spec, weights))
        slots = -(-slots_for(policy.config.rollout.slots, requests, spec.replicas) // spec.streams)
        self.policy, self.room = policy, slots * spec.replicas
        self.streams = [
            Stream(policy, spec, snapshot, slots, temperature) for _ in range(spec.streams)
        ]
        self.waiting: collections.deque[Request] = collections.deque()
        self._forced: list[Request] = []  # left no choice at all, and so never seen by the model
        self._turn = 0  # Streams take turns, whichever is ready first, so that reruns agree.

    @property
    def busy(self) -> bool:
        return bool(self.waiting) or any(stream.load for stream in self.streams)

    def start_burst(self) -> None:
        """Admits waiting requests and starts decoding, without waiting for the devices."""
        self._forced = [request for request in self.waiting if request.trie == {}]
        for request in self._forced:
            self.waiting.remove(request)
        stream, requests = self.streams[self._turn], sum(x.load for x in self.streams)
        share = min(-(-(requests + len(self.waiting)) // len(self.streams)), self.room)
        count = min(share - stream.load, len(self.waiting)) * stream.admits
        launch(self._turn, stream.start_burst, [self.waiting.popleft() for _ in range(count)])

    def finish_burst(self) -> list[Request]:
        """Waits for the oldest burst, and returns the requests that it ended."""
        self._turn = (self._turn + 1) % len(self.streams)
        return self._forced + self.streams[self._turn].finish_burst()

    def complete(self, requests: Sequence[Request]) -> None:
        """Samples all of `requests` to their ends."""
        self.waiting.extend(requests)
        while self.busy:
            self.start_burst()
            self.finish_burst()
