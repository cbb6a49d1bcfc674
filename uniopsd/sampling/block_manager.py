"""Gives the KV cache's blocks to slots, and chooses how large the pool is."""

import numpy as np

from uniopsd.sampling.shapes import SamplerShapes


class BlockManager:
    """Its arrays are [replica, slot, ...]. An idle slot keeps its blocks, as a cached prefix.

    Where a step reads idle blocks too, the pool follows what the running sequences need, and idle
    slots keep only what that leaves over.
    """

    def __init__(self, shapes: SamplerShapes) -> None:
        replicas = shapes.spec.replicas
        self.block_size = shapes.block_size
        self.pool_size = 0
        self.tables = np.full((replicas, shapes.slots, shapes.blocks_per_slot), -1, np.int32)
        self._counts = np.zeros((replicas, shapes.slots), np.int64)
        self._free: list[list[int]] = [[] for _ in range(replicas)]
        self._pool_sizes = shapes.pool_sizes
        self._evicts = shapes.spec.cache.reads_idle_blocks
        # A pool outlasts the longest response, after which waiting episodes may come back.
        self._patience = shapes.limits.response // shapes.burst
        self._bursts_too_large = 0

    @property
    def capacities(self) -> np.ndarray:
        """The tokens that each slot has blocks for."""
        return self._counts * self.block_size

    def reserve(self, tokens: np.ndarray, last_used: np.ndarray) -> np.ndarray | None:
        """Gives each slot blocks for so many tokens. A slot that asks for none is idle.

        If the pool must change its size, this returns the old block that each new one is a copy of.
        """
        needed = -(-tokens // self.block_size)
        counts = np.where(needed > 0, needed, self._counts)
        pool_size = self._next_pool_size(needed if self._evicts else counts)
        for replica in np.flatnonzero(counts.sum(1) > pool_size):
            _evict(counts[replica], needed[replica] == 0, last_used[replica], pool_size)

        for replica, slot in np.argwhere(counts < self._counts):
            surplus = self.tables[
                replica, slot, counts[replica, slot] : self._counts[replica, slot]
            ]
            self._free[replica] += surplus.tolist()
            surplus[:] = -1
        sources = self._resize(pool_size) if pool_size != self.pool_size else None
        for replica, slot in np.argwhere(counts > self._counts):
            for index in range(self._counts[replica, slot], counts[replica, slot]):
                self.tables[replica, slot, index] = self._free[replica].pop()
        self._counts = counts
        return sources

    def _next_pool_size(self, counts: np.ndarray) -> int:
        busiest = counts.sum(1).max()
        enough = next(size for size in self._pool_sizes if size >= busiest)
        if enough >= self.pool_size or not self._evicts:
            self._bursts_too_large = 0
            return max(enough, self.pool_size)
        self._bursts_too_large += 1
        return enough if self._bursts_too_large > self._patience else self.pool_size

    def _resize(self, pool_size: int) -> np.ndarray:
        """Renumbers the blocks in use from 0."""
        sources = np.zeros((len(self.tables), pool_size), np.int32)
        for replica, table in enumerate(self.tables):
            used = table >= 0
            count = int(used.sum())
            sources[replica, :count] = table[used]
            table[used] = np.arange(count)
            self._free[replica] = list(reversed(range(count, pool_size)))
        self.pool_size = pool_size
        self._bursts_too_large = 0
        return sources


def _evict(counts: np.ndarray, idle: np.ndarray, last_used: np.ndarray, pool_size: int) -> None:
    """Lowers idle slots' counts until one replica's fit, the least recently used first.

    First blocks go last, since they hold what most prompts start with.
    """
    oldest_first = [slot for slot in np.argsort(last_used, kind="stable") if idle[slot]]
    for kept in (1, 0):
        for slot in oldest_first:
            excess = counts.sum() - pool_size
            counts[slot] -= max(min(excess, counts[slot] - kept), 0)
