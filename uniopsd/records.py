"""The records that cross folders: episodes, the rows made of them, and a run's state."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Ids = np.ndarray  # int32, one per token
Values = np.ndarray  # float32, one per response token
Allowed = list[list[int]]  # for each response token, the ids that a constraint allowed there
Message = dict[str, Any]  # with a "role" and its "content"
Prompt = str | list[Message]  # one user message, or a conversation
Context = str | list[Message]  # what a teacher reads beside a prompt; [] is nothing at all
Weights = dict[str, Any]  # JAX arrays, named as in `Architecture.shapes`

TEMPLATE_OPTIONS = "chat_template_kwargs"  # a row's column, and then a key of its first message


def _count_free(response_ids: Ids, allowed: Allowed | None) -> int:
    """The tokens that a constraint did not force. Only they have a share in the loss."""
    if allowed is None:
        return len(response_ids)
    return sum(len(tokens) > 1 for tokens in allowed)


class CallSettings(NamedTuple):
    """What a call of the chat API asks of its response, beyond the run's settings."""

    max_tokens: int = 0  # 0 for the run's limit, which it cannot exceed
    stops: tuple[str, ...] = ()
    must_call: bool = False  # whether the response begins with a tool call's opening
    noise: str = ""  # stands for the turn's number in the seed
    trained: bool = True  # If so it is a turn, and the settings below are the run's.
    temperature: float = 1.0
    top_k: int = 0
    top_p: float = 1.0
    seed: int | None = None


@dataclasses.dataclass(slots=True)
class Turn:
    """One prompt, the response sampled for it, and what the environment made of that."""

    prompt: str  # the user message that the model saw, or the text of all messages
    prompt_ids: Ids
    shortened: bool
    anchor: str
    response: str
    response_ids: Ids
    logprobs: Values  # as the sampler computed them
    action: str = ""
    valid: bool = True
    reward: float = 0.0
    admissible: list[str] | None = None  # the actions that a constraint limited the response to
    allowed: Allowed | None = None
    conversation: bool = False  # whether the prompt was a list of messages
    states: Sequence[str] = ()  # the keys of those before and after, with `env.state_keys`
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)  # the step's own
    cut_off: bool = False  # whether the response ended at the token limit
    privileged: str | None = None  # text that came with the prompt, for a teacher alone
    messages: list[Message] | None = None  # of a conversation, as far as they fitted
    tools: list[Message] | None = None  # the schemas that came with those
    next_observation: str = ""  # the environment's answer; in a conversation, the new messages
    next_info: dict[str, Any] = dataclasses.field(default_factory=dict)  # that came with it
    begun: str = ""  # a call's opening, which begins `response` and whose ids end the prompt's

    @property
    def forced(self) -> np.ndarray:
        """Which tokens a constraint left no choice in."""
        if self.allowed is None:
            return np.zeros(len(self.response_ids), bool)
        return np.array([len(tokens) == 1 for tokens in self.allowed])

    @property
    def free_tokens(self) -> int:
        return _count_free(self.response_ids, self.allowed)


@dataclasses.dataclass(slots=True)
class Episode:
    """One attempt at a task. It is also the order to play one, before it has turns."""

    task: str
    group: str  # the task's id, made unique where an update draws a task twice
    number: int  # within the group
    seed: list[int]  # with group, number, turn and position, all that sampling depends on
    opening: Sequence[str] = ()  # responses replayed before the model takes over
    turns: list[Turn] = dataclasses.field(default_factory=list)
    won: bool = False
    score: float | None = None
    category: str | None = None
    skill_hint: str | None = None
    reset_seed: int = 0
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)  # the last value of each
    environment: str | None = None  # its part of a mixture
    reset_info: dict[str, Any] = dataclasses.field(default_factory=dict)
    limit_reached: bool = False  # whether it ran out of turns, or an agent's call was too long

    @property
    def total_reward(self) -> float:
        return sum(turn.reward for turn in self.turns)

    @property
    def actions(self) -> list[str]:
        return [turn.action for turn in self.turns if turn.action]

    def to_json(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self)
        for turn in fields["turns"]:
            turn.update({name: turn[name].tolist() for name in _ARRAYS})
        return fields

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Episode":
        turns = [
            Turn(**turn | {name: np.array(turn[name], kind) for name, kind in _ARRAYS.items()})
            for turn in fields["turns"]
        ]
        return dataclasses.replace(cls(**fields), turns=turns)


_ARRAYS = {"prompt_ids": np.int32, "response_ids": np.int32, "logprobs": np.float32}


@dataclasses.dataclass(frozen=True, slots=True)
class Row:
    """One response, with the returns and the anchor that its credit comes from."""

    episode: Episode
    index: int
    anchor: str
    episode_return: float  # e_k
    step_return: float  # R_k

    @property
    def turn(self) -> Turn:
        return self.episode.turns[self.index]

    @property
    def info(self) -> dict[str, Any]:
        """The environment's `info` that came with the prompt."""
        if self.index == 0:
            return self.episode.reset_info
        return self.episode.turns[self.index - 1].next_info

    @property
    def columns(self) -> dict[str, Any]:
        """The task's row in a file of prompts."""
        return self.episode.reset_info.get("columns", {})

    @property
    def later_observations(self) -> list[str]:
        """What answered this response and each later one, down to the episode's last."""
        return [turn.next_observation for turn in self.episode.turns[self.index :]]

    @property
    def states(self) -> Sequence[str]:
        """Before and after. Without `env.state_keys` these are anchors, and the last is unique."""
        if self.turn.states:
            return self.turn.states
        if self.index + 1 < len(self.episode.turns):
            return self.turn.anchor, self.episode.turns[self.index + 1].anchor
        return self.turn.anchor, f"end {self.episode.number}"


class Peer(NamedTuple):
    """A successful episode, as hindsight quotes it."""

    task: str
    actions: list[str]


class Taught(NamedTuple):
    """What a row's teacher reads."""

    prefix: str  # the context's text
    prompt_ids: Ids
    cut: bool  # whether the context was over its budget


class TopTokens(NamedTuple):
    """A model's likeliest tokens at each position, as arrays of [..., token, k]."""

    ids: Any  # -1 where there are fewer than k to choose from, and on an untaught row
    logprobs: Any


@dataclasses.dataclass(frozen=True, slots=True)
class Scores:
    """What the frozen models make of one row's response."""

    behaviour: Values
    reference: Values
    gaps: Values  # teacher minus behaviour; exactly 0 where the row is untaught
    teacher_prefix: str
    teacher_prompt_ids: Ids | None
    prefix_cut: bool = False
    rescored: bool = False  # whether `behaviour` is the trainer's own, and not the sampler's
    tagged: tuple[int, int] | None = None  # the tokens of `teacher.span_tag`, if a rule reads them
    further_prompt_ids: Sequence[Ids] = ()  # the teacher's, under a row's contexts after the first
    top: TopTokens | None = None  # the teacher's, if the loss asks for them

    @property
    def span(self) -> tuple[int, int]:
        """The start and end of the tokens that a rule may shape."""
        return self.tagged or (0, len(self.gaps))


class Example(NamedTuple):
    prompt_ids: Ids
    response_ids: Ids
    targets: tuple[Any, ...] = ()  # arrays of one value per response token, as the loss takes them
    allowed: Allowed | None = None

    @property
    def free_tokens(self) -> int:
        return _count_free(self.response_ids, self.allowed)


class Learner(NamedTuple):
    """The trained weights and AdamW's state."""

    weights: Weights
    first_moment: Weights
    second_moment: Weights
    steps: int
    skipped_in_a_row: int = 0


@dataclasses.dataclass(frozen=True)
class State:
    """All that one update hands to the next. Tasks and noise follow from seed and update."""

    learner: Learner
    reference: Weights  # the starting model in the compute type; under LoRA also the base
    base: Weights  # the reference under LoRA, and otherwise empty
    stale_teacher: Weights = dataclasses.field(
        default_factory=dict
    )  # a copy or an average, or empty
    controller: tuple[Any, Any] = (np.float32(0), np.int32(0))  # as in `credit.Controller`
    update: int = 0
    # Both are plain JSON: what the method remembers, and what a curriculum knows of each task.
    method_state: dict[str, Any] = dataclasses.field(default_factory=dict)
    task_results: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    lagged: Weights = dataclasses.field(default_factory=dict)  # what plays next, under a lag

    @property
    def policy_weights(self) -> Weights:
        return self.base | self.learner.weights
