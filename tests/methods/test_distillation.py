"""OPD, PCSD, ICSD, OCSD and RetireOPD against numbers worked out by hand from their formulas."""

import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.runs import small_config
from uniopsd.credit import assign_credit, initial_controller, make_rows
from uniopsd.errors import UserError
from uniopsd.learn.losses import Targets
from uniopsd.methods import Evaluated, Experience, icsd, ocsd, pcsd
from uniopsd.methods.table import METHODS
from uniopsd.records import Episode, Row, Scores, Turn

GAPS = st.lists(st.floats(-3, 3, width=32), min_size=1, max_size=12)


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=6e-5)


def advantages(name, returns, gaps, **settings):
    rows = make_rows([0] * len(gaps), range(len(gaps)), returns, returns, gaps)
    config = small_config(name, **settings).credit
    credit, _ = assign_credit(rows, initial_controller(), 1, METHODS[name].advantage, config)
    return credit.advantages[: len(gaps), : len(gaps[0])]


def episode_rows(group, number, episode_return, logprobs):
    """A row for each list of log-probabilities. Turn k sees `room k`."""
    turns = []
    for index, values in enumerate(logprobs):
        ids = np.zeros(len(values), np.int32)
        turn = Turn("", ids, False, f" room {index} ", "", ids, np.float32(values))
        turn.next_info = {"action_schema": f"kind {index}"}
        turns.append(turn)
    episode = Episode(group, group, number, [], turns=turns)
    return [Row(episode, index, "", episode_return, 0) for index in range(len(turns))]


def experience(config, rows, gaps, advantages=None, state=None):
    """A row whose gaps are None is untaught."""
    scores = []
    for row, own in zip(rows, gaps, strict=True):
        logprobs = row.turn.logprobs
        taught = None if own is None else row.turn.prompt_ids
        scores.append(Scores(logprobs, logprobs, np.float32(own or 0 * logprobs), "", taught))
    return Experience(1, rows, scores, SimpleNamespace(advantages=advantages), state, config)


def test_opd_takes_the_gap_for_the_advantage():
    gaps = [np.subtract([-0.2, -3, -0.1], [-0.5, -1, -0.1]), [-25, 12]]
    close(advantages("opd", [1, 0], gaps), [[0.3, -2, 0], [-10, 10, 0]])
    close(advantages("opd", [1, 0], gaps, credit__gap_discount=0.5), [[-0.7, -2, 0], [-5, 10, 0]])
    # Returns of 1 and 0 have the standardised advantages ±√½.
    rewarded = advantages("opd", [1, 0], gaps, credit__reward_weight=2)
    close(rewarded[0], np.add([0.3, -2, 0], 2**0.5))


def test_opd_needs_a_teacher_and_asks_for_its_top_tokens_only_for_a_divergence():
    opd = METHODS["opd"]
    with pytest.raises(UserError, match=r"Set teacher\.model"):
        opd.check_config(small_config("opd"))
    sampled = small_config("opd", teacher__model="start")
    whole = small_config("opd", teacher__model="start", loss__divergence="forward_kl")
    assert (opd.top_k(sampled), sampled.credit.gap_weight) == (0, 1)
    assert (opd.top_k(whole), whole.credit.gap_weight) == (32, 0)


def test_pcsds_worked_example():
    config = small_config("pcsd").loss
    gaps = jnp.array([[0.9, 0.1, -0.3, 0.2]])
    weights = [[0.7785, 0.6225, 0.1871, 0.7311]]
    close(pcsd.gate(gaps, jnp.ones((1, 4)), config), weights)

    def loss(logprobs):
        targets = Targets(*[0 * gaps] * 3, teacher=gaps - 1)
        return METHODS["pcsd"].auxiliary(logprobs, targets, config, jnp.ones((1, 4))).mean() / 0.01

    value, gradient = jax.value_and_grad(loss)(-jnp.ones((1, 4)))
    close(value, 0.2132)
    close(gradient, np.divide(weights, -4))


def gate_by_definition(gaps):
    for start, gap in enumerate(gaps):
        window = np.array(gaps[start : start + 8])
        offsets = np.arange(len(window))
        noise = np.clip((window.var() - 0.05) / 0.45, 0, 1)
        smoothed = (1 - noise) * gap + noise * np.average(window, weights=0.8**offsets)
        slope = np.polyfit(offsets, window, 1)[0] if len(window) > 1 else 0
        damping = np.clip(1 - 0.3 * max(-slope, 0) / (np.abs(gaps).mean() + 1e-8), 0, 1)
        yield damping / (1 + np.exp(-5 * smoothed))


_gate = jax.jit(pcsd.gate, static_argnums=2)


@given(GAPS, GAPS)
def test_pcsds_windows_end_with_their_rows(first, second):
    padding = [0] * (24 - len(first) - len(second))
    row = np.float32([[2] * len(first) + [1] * len(second) + padding])
    found = _gate(np.float32([first + second + padding]), row, small_config("pcsd").loss)
    expected = [*gate_by_definition(first), *gate_by_definition(second)]
    np.testing.assert_allclose(found[0, : len(expected)], expected, atol=1e-4)


ICSD_GAPS = [[0.8, 0.2, -0.1, -0.6], [0.5, 0.1, -0.3, -1]]
ICSD_WEIGHTS = [[1.1828, 0.7214, 0.2709, 0.0349], [0.5391, 0.9631, 0.2749, 0.0740]]


def test_icsds_worked_example_beside_an_untaught_row():
    config = small_config("icsd")
    rows = [episode_rows("a", number, 0, [[-1] * 4])[0] for number in range(3)]
    signs = np.float32([[1] * 4, [-1] * 4, [1] * 4])
    weights = METHODS["icsd"].loss_weights(experience(config, rows, [*ICSD_GAPS, None], signs))
    close(weights, [*ICSD_WEIGHTS, [0] * 4])
    gaps = np.float32(ICSD_GAPS)
    losses = METHODS["icsd"].auxiliary(0 * gaps, Targets(gaps, gaps, gaps, gaps), config.loss)
    close(np.mean(weights[:2] * losses) / 0.01, 0.1565)


def test_icsd_pools_by_turn_unless_a_pool_is_small():
    config = small_config("icsd").loss
    gaps = list(np.array(ICSD_GAPS))
    signs = [np.ones(4), -np.ones(4)]
    shifted = [row + 5 for row in gaps]
    close(icsd.token_weights(gaps + shifted, signs * 2, [0, 0, 1, 1], config)[:2], ICSD_WEIGHTS)
    close(icsd.token_weights(gaps, signs, [0, 1], config), ICSD_WEIGHTS)
    # With under 8 tokens in all, the median is 0 and the scales are 1: T = 0.4 / e.
    close(icsd.token_weights([-np.ones(1)], [-np.ones(1)], [0], config), [[0.4 / np.e]])


def test_ocsds_worked_example():
    full, blank = np.float32([0.5, -1, 2]), np.float32([-0.5, -0.4, 2])
    gaps = METHODS["ocsd"].combine_gaps(np.stack([full, blank]))
    # Returns of 1, 0 and -1 are their own standardised advantages.
    found = advantages("ocsd", [1, 0, -1], [gaps] * 3)
    close(found, [[1.2311, 0.8543, 1], [0, 0, 0], [-0.7689, -1.1457, -1]])


def test_ocsd_teaches_the_least_sure_fifth_of_the_rows_that_have_an_advantage_and_a_future():
    logprobs = [[-1], [-9, -1], [-2], [-3, -3, -3], [-1], [-4], [-20]]
    rows = episode_rows("a", 0, 1, logprobs) + episode_rows("a", 1, 0, [[-1]])
    for number in range(3):
        rows += episode_rows("all alike", number, 9.9, logprobs)
    contexts = METHODS["ocsd"].contexts(rows, small_config("ocsd"), {})
    first = "Future evidence:\nAfter current action:\nObservation: {}\n\n"
    both = first + "Next action:\nkind 2\n\nAfter next action:\nObservation: {}\n\n"
    assert {index: context for index, context in enumerate(contexts) if context} == {
        1: (both.format("room 2", "room 3"), both.format("not provided", "not provided")),
        5: (first.format("room 6"), first.format("not provided")),
    }
    fifteen = episode_rows("b", 0, 1, [[-1]] * 16) + episode_rows("b", 1, 0, [[-1]])
    assert len(ocsd.chosen_rows(fifteen, small_config("ocsd"))) == 3


@pytest.mark.parametrize(("own_score", "retires"), [(0.8, 20), (0.75, 15), (0.82, None)])
def test_retire_opds_worked_example(own_score, retires):
    method = METHODS["retire_opd"]
    config = small_config("retire_opd", teacher__own_score=own_score)
    rows = episode_rows("a", 0, 0, [[-1, -1], [-1]])
    state = method.filled({})
    retired = []
    for block, (distance, score) in enumerate(
        [(0.3, 0.5), (0.22, 0.66), (0.23, 0.7), (0.24, 0.76)]
    ):
        for step in range(1, 6):  # Only the mean of a block's five updates is its distance.
            gap = -distance - (step - 3) * block / 10
            gaps = [[gap + 1, gap - 1], None]
            state = method.state_after(experience(config, rows, gaps, state=state))
            update = 5 * block + step
            state = method.state_given(Evaluated(update, score * (step == 5), state, config))
            retired += [update] * state["retired"]
    assert min(retired, default=None) == retires and json.loads(json.dumps(state)) == state
    assert (method.contexts(rows, config, state) == [None, None]) == bool(retires)


def test_retire_opds_loss():
    one = -jnp.ones(1)
    config = small_config("retire_opd")
    loss = METHODS["retire_opd"].auxiliary(one, Targets(one, one, one, one / 2), config.loss)
    close(loss / 0.01, [0.1487])
    with pytest.raises(UserError, match="skill_grpo"):
        METHODS["retire_opd"].check_config(config)


def test_the_placebo_swaps_any_context_for_another_tasks():
    config = small_config("placebo", teacher__context="privileged")
    placebo = METHODS["placebo"]

    def rows_with(**secrets):
        rows = [row for task in secrets for row in episode_rows(task, 0, 0, [[0]] * 2)]
        for row in rows:
            row.turn.privileged = secrets[row.episode.task][row.index]
        return rows

    def secrets_shown(rows, state):
        return [
            context.split("\n")[1] if context else ""
            for context in placebo.contexts(rows, config, state)
        ]

    rows = rows_with(a=("same", "a1"), b=("same", None), c=("c0", "c1"))
    assert secrets_shown(rows, {}) == ["c0", "same", "c0", "", "same", "a1"]
    alone = rows_with(a=("new", "newer"))
    state = placebo.state_after(experience(config, rows, [None] * 6, state=placebo.filled({})))
    assert secrets_shown(alone, {}) == ["", ""] and secrets_shown(alone, state) == ["same", "same"]
