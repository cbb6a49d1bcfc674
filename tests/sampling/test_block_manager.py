import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from uniopsd.cluster.cpu import CpuBackend
from uniopsd.model.backend import Backend
from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.sharding import make_mesh
from uniopsd.model.spec import ModelSpec
from uniopsd.sampling.block_manager import BlockManager
from uniopsd.sampling.burst import width_beside_a_chunk
from uniopsd.sampling.shapes import SamplerShapes
from uniopsd.settings import freeze
from uniopsd.text.chat import Limits

OLDEST_FIRST = np.array([[0, 1, 2]])


def shapes_of(backend, slots=3, response=8, model="builtin:household", **settings):
    model = read_architecture(read_model_config(model))
    spec = ModelSpec(model, make_mesh(1, 1), 0, backend=backend)
    return SamplerShapes(freeze(settings), spec, Limits(2048 - response, response, 8), slots)


@given(
    st.sampled_from([Backend(), CpuBackend()]),
    st.lists(st.lists(st.just(0) | st.integers(1, 2048), min_size=3, max_size=3), max_size=12),
)
def test_every_slot_keeps_its_own_tokens_through_growth_eviction_and_shrinking(backend, history):
    manager, pool = BlockManager(shapes_of(backend)), {}  # what each block holds
    for tokens in history:
        before = manager.capacities[0] // manager.block_size
        if (sources := manager.reserve(np.array([tokens]), OLDEST_FIRST)) is not None:
            pool = {new: pool.get(old) for new, old in enumerate(sources[0])}
        assert (manager.capacities[0] >= tokens).all()
        used = manager.tables[manager.tables >= 0]
        assert len(set(used)) == len(used) and (used < manager.pool_size).all()
        for slot, index in np.argwhere(manager.tables[0] >= 0).tolist():
            block = manager.tables[0, slot, index]
            assert index >= before[slot] or pool[block] == (slot, index)
            pool[block] = slot, index


def test_an_accelerators_pool_follows_the_live_tokens_and_not_the_longest_sequence():
    manager = BlockManager(shapes_of(Backend()))
    manager.reserve(np.array([[1000, 200, 200]]), OLDEST_FIRST)
    assert manager.pool_size == 4 + 1 + 1
    manager.reserve(np.array([[0, 0, 700]]), OLDEST_FIRST)
    assert manager.pool_size == 3 and manager.capacities.tolist() == [[0, 0, 768]]


def test_an_accelerator_compiles_no_pool_or_prefill_that_saves_little():
    """Three blocks in 16 slots take 453 MB, and four take 604, beside 6,172 MB of weights."""
    shapes = shapes_of(Backend(), 16, 512, "Qwen/Qwen2.5-3B-Instruct")
    assert shapes.pool_sizes == [16 * blocks for blocks in (3, 4, 6, 8)]
    assert shapes.prefill_layout.shapes(1500) == [(1, 2048)]
    assert {shapes.prefill_room(tokens) for tokens in range(1, 2049)} == {512, 2048}


def test_idle_slots_lose_their_later_blocks_first():
    manager = BlockManager(shapes_of(Backend(), response=512))
    manager.reserve(np.array([[500, 500, 500]]), OLDEST_FIRST)
    manager.reserve(np.array([[0, 0, 700]]), OLDEST_FIRST)
    assert manager.capacities.tolist() == [[256, 512, 768]]


def test_drafts_are_chosen_only_while_a_step_stays_bound_by_memory():
    steps = [shapes_of(Backend(), slots, 512).step(slots) for slots in (16, 32, 64, 128)]
    assert [(x.drafts, x.tokens, x.chunk) for x in steps] == [
        (5, 96, 64),
        (3, 128, 64),
        (1, 128, 64),
        (0, 128, 0),
    ]
    assert shapes_of(Backend(), 16, response=4).step(16).tokens == 16
    assert shapes_of(Backend(), 128, 512, **{"rollout.drafts": 2}).step(128).drafts == 2


@given(st.integers(1, 128), st.integers(-1, 9), st.data())
def test_a_waiting_prompt_always_gets_some_room(slots, drafts, data):
    step = shapes_of(Backend(), slots, 512, **{"rollout.drafts": drafts}).step(slots)
    rows = data.draw(st.integers(0, slots - 1))
    assert rows * width_beside_a_chunk(step, rows) < step.tokens
