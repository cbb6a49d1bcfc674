"""A KV cache, and the requests that are decoded in it together."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from uniopsd.model.kv_cache import abstract_cache, grown_cache
from uniopsd.model.packing import Batch, Options, pack_rows
from uniopsd.model.sharding import put
from uniopsd.model.spec import ModelSpec, Weights
from uniopsd.rollout.decoding import Progress, Unread, decode, decode_choices, prefill
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.request import Request

_FEWEST_READ, _MOST_READ = 8, 512  # tokens per replica in one step of the constrained requests
_OPTIONS_PER_TOKEN = 32  # Room for options costs little, and more of it means fewer shapes.

Seats = list[dict[int, Request]]  # for each replica, requests by their slot


def _power_of_two(count: int) -> int:
    return 1 << (max(count, 1) - 1).bit_length()


def _padded(rows: Sequence[Sequence[tuple[int, ...]]], width: int, fill: tuple) -> np.ndarray:
    """[field, replica, entry] from each replica's entries."""
    table = [[*entries, *[fill] * (width - len(entries))] for entries in rows]
    return np.moveaxis(np.array(table, np.int32), -1, 0)


class Stream:
    def __init__(
        self, policy: Policy, spec: ModelSpec, snapshot: Weights, slots: int, temperature: float
    ) -> None:
        self.policy, self.spec, self.snapshot, self.slots = policy, spec, snapshot, slots
        self.temperature, limits = temperature, policy.chat.limits
        self._largest = abstract_cache(spec, slots, limits.prompt + limits.response)
        self.cache: Any = None
        self.running: Seats = [{} for _ in range(spec.replicas)]
        self._decoding: Any = None
        self._choosing: Any = None
        self._steps = 0  # since the last admission

    @property
    def load(self) -> int:
        return sum(map(len, self.running))

    @property
    def admits(self) -> bool:
        """Constrained requests go a step at a time, and a prefill after each would be wasteful."""
        return not self.load or self._steps >= self.policy.tuning.burst

    def start_burst(self, admitted: Sequence[Request]) -> None:
        if admitted:
            longest = max(len(request.prompt_ids) + request.limit for request in admitted)
            self.cache = grown_cache(self.spec, self.cache, self._largest, longest)
            self._prefill(admitted)
            self._steps = 0
        if any(free := self._seats(constrained=False)):
            self._decoding = free, self._decode(free)
            self._steps += self.policy.tuning.burst
        if any(constrained := self._seats(constrained=True)):
            self._choosing = self._offer(constrained)
            self._steps += 1

    def finish_burst(self) -> list[Request]:
        """Waits for the devices, and gives up the requests that have ended."""
        if self._decoding:
            seats, outputs = self._decoding
            for requests, tokens, logprobs in zip(seats, *jax.device_get(outputs), strict=True):
                for request, new, values in zip(requests.values(), tokens, logprobs, strict=False):
                    request.tokens += new[new >= 0].tolist()
                    request.logprobs += values[new >= 0].tolist()
        if self._choosing:
            asked, logits = self._choosing[0], np.asarray(self._choosing[1])
            for request, replica, options in asked:
                request.choose(logits[replica, options], self.temperature)
        self._decoding = self._choosing = None
        return [
            running.pop(slot)
            for running in self.running
            for slot in [slot for slot, request in running.items() if self._has_ended(request)]
        ]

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
        step = -(-self.slots // self.policy.layout.sizes)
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
        static = self.spec, self.policy.tuning.burst, self.policy.chat.end_tokens
        self.cache, *outputs = decode(
            *static, self.snapshot, self.cache, progress, np.float32(self.temperature)
        )
        return outputs

    def _offer(self, seats: Seats) -> Any:
        """Starts a step in which each request reads its last choice with all that it forced."""
        unread: list[list[Any]] = [[] for _ in seats]
        options: list[list[Any]] = [[] for _ in seats]
        asked = []
        for replica, running in enumerate(seats):
            tokens, offered = unread[replica], options[replica]
            for slot, request in running.items():
                new = request.ids[request.cached :].tolist()
                fitting = new[: _MOST_READ - len(tokens)]
                tokens += [
                    (slot, x, length) for length, x in enumerate(fitting, request.cached + 1)
                ]
                request.cached += len(fitting)
                if len(fitting) == len(new):
                    start = len(offered)
                    offered += [(token, len(tokens) - 1) for token in request.trie or ()]
                    asked.append((request, replica, slice(start, len(offered))))
        width = _power_of_two(max(_FEWEST_READ, *map(len, unread)))
        if self.policy.tuning.sizes <= 2 and width.bit_length() % 2:
            width *= 2  # Every second power is left out, to compile less.
        room = _power_of_two(max(_OPTIONS_PER_TOKEN * width, *map(len, options)))
        inputs = (
            Unread(*_padded(unread, width, (0, 0, 0))),
            Options(*_padded(options, room, (0, -1))),
        )
        self.cache, logits = decode_choices(
            self.spec, self.snapshot, self.cache, *put(inputs, self.spec.mesh)
        )
        return asked, logits

    def _prefill(self, admitted: Sequence[Request]) -> None:
        free = [[s for s in range(self.slots) if s not in running] for running in self.running]
        seats: list[tuple[int, int]] = []
        prompts = [request.ids for request in admitted]
        for request, prompt in zip(admitted, prompts, strict=True):
            replica = max(range(len(free)), key=lambda i: len(free[i]))
            seats.append((replica, slot := free[replica].pop()))
            self.running[replica][slot], request.cached = request, len(prompt) - 1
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
