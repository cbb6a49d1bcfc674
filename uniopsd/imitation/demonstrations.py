"""Demonstrations to imitate, from an environment's expert or from a file of episodes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.console.progress import say, tracked
from uniopsd.env.environment import HELD_OUT, Environment
from uniopsd.env.steps import Step
from uniopsd.errors import UserError
from uniopsd.evaluation.replay import replay
from uniopsd.imitation.conversations import is_whole, say_left_out, without_second_thought
from uniopsd.learn import teachers
from uniopsd.records import Context, Episode, Example, Row, Turn
from uniopsd.rollout.episodes import record_step
from uniopsd.rollout.rows import rows_of
from uniopsd.rollout.tasks import draw_tasks
from uniopsd.sampling.constraint import choices_among
from uniopsd.store.episode_files import Script, read_scripts
from uniopsd.text.chat import Chat
from uniopsd.text.contexts import contexts_in, under
from uniopsd.text.conversation import fitted
from uniopsd.text.messages import as_messages, text_of


class Demonstration(NamedTuple):
    """One turn to imitate."""

    prefix: Context  # what a teacher would read, or ""
    step: Step
    response: str


class Played(NamedTuple):
    """An episode: its reset and each step, and the responses between them."""

    steps: list[Step]
    responses: list[str]

    @property
    def actions(self) -> list[str]:
        """What hindsight would quote; nothing unless the episode was won."""
        return [step.action for step in self.steps if step.action] if self.steps[-1].won else []

    @property
    def turns(self) -> list[tuple[Step, str]]:
        """Each response, after the step that it answers."""
        return list(zip(self.steps[:-1], self.responses, strict=False))

    def shown(self) -> list[Demonstration]:
        """Its turns, as a student reads them."""
        return [Demonstration("", step, response) for step, response in self.turns]

    def taught(self, task: str, hindsight: list[str], config: Config) -> list[Demonstration]:
        """Its turns under `teacher.context`, which by default quotes the `hindsight` actions."""
        function = teachers.named_context(config) or teachers.peer
        given: Sequence[Any] = [teachers.hindsight_prefix(hindsight)] * len(self.turns)
        if function is not teachers.peer:
            given = teachers.given_state(function, {})(self._rows(task, config), config)
        return [
            Demonstration(context, step, response)
            for (step, response), contexts in zip(self.turns, given, strict=True)
            for context in contexts_in(contexts)
            if context
        ]

    def _rows(self, task: str, config: Config) -> list[Row]:
        """As a context function reads them. They have no tokens yet."""
        episode = Episode(task, task, 0, [config.seed])
        record_step(episode, self.steps[0])
        no_ids = np.zeros(0, np.int32)
        for (step, response), answer in zip(self.turns, self.steps[1:], strict=True):
            text = text_of(as_messages(step.prompt))
            turn = Turn(text, no_ids, False, step.anchor, response, no_ids, np.zeros(0, np.float32))
            turn.privileged = step.privileged
            episode.turns.append(turn)
            record_step(episode, answer)
        return rows_of([episode], config)


def expert_episode(
    environment: Environment, task: str, seed: int, expert: Callable[[], str]
) -> Played:
    """Plays a task to its end with the responses that `expert` gives."""
    played = Played([environment.reset(task, seed)], [])
    while not played.steps[-1].done:
        played.responses.append(expert())
        played.steps.append(environment.step(played.responses[-1]))
    return played


def from_expert(config: Config, environment: Environment) -> list[Demonstration]:
    """The expert's turns in `imitate.episodes` tasks.

    Some won tasks are played again under a teacher's context, so that the model learns to read it.
    """
    random = np.random.RandomState(config.seed)
    expert = environment.required("expert_response")
    informed = environment.optional("informed_response") or (lambda actions: expert())
    training_tasks = environment.tasks(config.env.train_split)
    tasks = draw_tasks(training_tasks, config.seed, 0, config.imitate.episodes)
    shown: list[Demonstration] = []
    for task in tracked("Demonstrating", tasks):
        seed = random.randint(2**31)
        first = expert_episode(environment, task, seed, expert)
        shown += first.shown()
        if not first.actions or random.rand() >= config.imitate.hindsight_share:
            continue
        # Another seed varies the demonstrator. Where it changes the world, hindsight would lie.
        other_seed = random.randint(2**31)
        replayed = replay(environment, Script(task, first.responses, "", other_seed))
        if [step.prompt for step in replayed] == [step.prompt for step in first.steps]:
            seed = other_seed
        again = expert_episode(environment, task, seed, functools.partial(informed, first.actions))
        shown += again.taught(task, first.actions, config)
    return shown


def from_file(config: Config, environment: Environment, path: str) -> list[Demonstration]:
    """The turns of a file's episodes. Some that were won come again under a teacher's context."""
    random = np.random.RandomState(config.seed)
    held_out = set(environment.tasks(HELD_OUT) if config.env.held_out else ())
    scripts = read_scripts(path, environment.response_for, {})
    if left_out := sum(script.task in held_out for script in scripts):
        say(f"{left_out} episodes play held-out tasks, and are not imitated.")
    shown: list[Demonstration] = []
    for script in (script for script in scripts if script.task not in held_out):
        played = Played(replay(environment, script), script.responses)
        shown += played.shown()
        if played.actions and random.rand() < config.imitate.hindsight_share:
            shown += played.taught(script.task, played.actions, config)
    if not shown:
        raise UserError(f"The episodes in {path} have no turns to imitate. Give each some actions.")
    return shown


def as_examples(shown: Sequence[Demonstration], chat: Chat, skip_long: bool) -> list[Example]:
    """The turns as tokens, but for those in which a constraint leaves no choice.

    A long prompt is shortened, as a run would do it.
    """
    examples = []
    for prefix, step, response in shown:
        prompt = fitted(chat, step.prompt, step.tools)
        own_chat = chat.for_prompt(step.prompt)
        # A constrained policy cannot give any other response, so the whole vocabulary learns those.
        if step.choices and response in step.choices:
            response_ids = chat.response_ids(response)
            allowed = choices_among(tuple(step.choices), chat).allowed_along(response_ids.tolist())
        else:
            prompt_end = chat.decode(prompt.prompt_ids[-16:], special=True)
            response_ids = own_chat.response_ids(without_second_thought(prompt_end, response))
            allowed = None
        example = Example(under(chat, prefix, prompt).prompt_ids, response_ids, (), allowed)
        if is_whole(example, chat, skip_long):
            examples.append(example)
    say_left_out(len(shown), len(examples))
    if not any(example.free_tokens for example in examples):
        raise UserError("No demonstrated turn offers a choice. Turn rollout.constrain off.")
    return [example for example in examples if example.free_tokens]
