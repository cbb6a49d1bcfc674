"""The devices' side of sampling: it holds their arrays, and launches programs without waiting."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniopsd.model.cache_contract import AttentionShape
from uniopsd.model.kv_cache import abstract_cache, recall, resized_cache, store_prompts
from uniopsd.model.recurrent_state import abstract_state
from uniopsd.model.sharding import put
from uniopsd.records import Weights
from uniopsd.sampling.bundle import bundled
from uniopsd.sampling.burst import empty_sequences
from uniopsd.sampling.constrained_step import ConstrainedStep, decode_choices
from uniopsd.sampling.decode import Burst, Caches, DecodeSettings, Sampled, decode
from uniopsd.sampling.prefill import Prefilled, PrefillPass, prefill
from uniopsd.sampling.shapes import SamplerShapes


class ModelRunner:
    """A snapshot of the weights, the caches, and the state of the sequences in its slots."""

    def __init__(self, shapes: SamplerShapes, snapshot: Weights) -> None:
        self.shapes = shapes
        self.spec = shapes.spec
        self.snapshot = snapshot
        self._caches: Any = None
        idle = empty_sequences(self.spec.replicas, shapes.slots, shapes.text_length)
        self._sequences = self._put(idle)
        self.set_corpus(np.zeros(0, np.int32))

    def _put(self, arrays: Any) -> Any:
        return put(arrays, self.spec.mesh)

    def set_corpus(self, tokens: np.ndarray) -> None:
        """Gives every replica the text that drafts are looked up in."""
        self._corpus = self._put(np.tile(tokens, (self.spec.replicas, 1)))

    def resize_cache(self, sources: np.ndarray) -> None:
        """Makes the pool anew, from the old one's blocks at `sources` if there is one."""
        if self._caches is not None:
            kv = resized_cache(self.spec, self._caches.kv, self._put(sources))
            self._caches = self._caches._replace(kv=kv)
            return
        abstract = Caches(
            abstract_cache(self.spec, sources.shape[1], self.shapes.block_size),
            abstract_state(self.spec, self.shapes.slots),
        )
        self._caches = jax.tree.map(
            lambda like: jnp.zeros(like.shape, like.dtype, device=like.sharding), abstract
        )

    def prefill(self, work: PrefillPass) -> None:
        spec = self.spec
        work = self._put(work)
        kv, recurrent = self._caches
        packed = recall(spec, kv, work.held_blocks, work.held_offsets)
        if work.fresh.size:
            inputs = work.pack, work.fresh, work.last_tokens
            packed, recurrent = prefill(spec, self.snapshot, Prefilled(packed, recurrent), *inputs)
        kv = store_prompts(spec, kv, packed, work.blocks, work.sources)
        self._caches = Caches(kv, recurrent)

    def decode(self, settings: DecodeSettings, burst: Burst, temperature: float) -> Sampled:
        state = self._caches, self._sequences
        inputs = self._put(bundled(burst)), self._corpus, np.float32(temperature)
        self._caches, self._sequences, sampled = decode(
            self.spec, settings, self.snapshot, *state, *inputs
        )
        return sampled

    def decode_choices(self, step: ConstrainedStep, block_tables: np.ndarray) -> jax.Array:
        # Only a fixed amount of work needs the longest run, and each value of it compiles.
        fixed_work = self.spec.backend.static_decoding or not self.shapes.can_rewind
        shape = AttentionShape(step.run if fixed_work else 0)
        inputs = self._put((step.tokens, step.options, block_tables))
        self._caches, logits = decode_choices(
            self.spec, shape, self.snapshot, self._caches, *inputs
        )
        return logits

    def fetch(self, results: Any) -> Any:
        """Waits for a program's results, and returns them as NumPy arrays."""
        return jax.device_get(results)
