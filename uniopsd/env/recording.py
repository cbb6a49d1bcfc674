"""What the pool remembers of a live episode, so that another actor can replay it."""

import dataclasses

from uniopsd.env.protocol import Command, Stepped
from uniopsd.env.steps import Step
from uniopsd.errors import UserError

# What a replay must repeat. `metrics` and `score` may hold timings.
_REPEATED = "prompt", "anchor", "reward", "done", "tools", "choices"


@dataclasses.dataclass
class Recording:
    episode: int
    task: str
    seed: int
    group: int
    responses: list[str]
    opening: int = 0  # how many of those came with the task
    steps: list[Step] = dataclasses.field(default_factory=list)  # the reset, and one a response
    position: int = 0  # how many of those its present instance has reported
    actor: int = -1  # the index of the actor that plays it, once it has been sent
    failures: int = 0  # since its last command was carried out
    wants_shorter_prompts: bool = False
    afresh: bool = False  # whether it has started again since its last step was taken
    group_steps: dict[int, Step] | None = None  # by episode, if this one has them rewarded

    @property
    def caught_up(self) -> bool:
        """Whether its instance has answered every response, or has ended the episode."""
        if not self.position:
            return False
        return self.position > len(self.responses) or self.steps[self.position - 1].done

    @property
    def is_agent(self) -> bool:
        """An agent may not repeat itself, so after a failure it starts afresh, with no replay."""
        return bool(self.steps) and self.steps[0].call is not None

    def take_step(self) -> Step:
        """The newest step. An agent's failures add up, since it gets further only by new steps."""
        if not self.is_agent:
            self.failures = 0
        afresh, self.afresh = self.afresh, False
        return dataclasses.replace(self.steps[-1], afresh=True) if afresh else self.steps[-1]

    def command(self) -> Command:
        """Returns the work that brings its instance up to date: for a new one, all of it."""
        if self.group_steps:
            return Command(self.episode, None, self.seed, [], group=[*self.group_steps.values()])
        if self.is_agent and not self.position:
            del self.responses[self.opening :], self.steps[:]
            self.afresh = True
        task = None if self.position else self.task
        unanswered = self.responses[max(self.position - 1, 0) :]
        return Command(self.episode, task, self.seed, unanswered, self.wants_shorter_prompts)

    def add(self, report: Stepped) -> None:
        """Takes in a new step, or checks that a replayed one is what it was the first time."""
        step = report.step
        if report.kept:
            earlier = self.steps[self.position - 1].prompt
            step = dataclasses.replace(step, prompt=earlier + step.prompt)  # type: ignore[operator]
        if self.position < len(self.steps):
            self._check_repeated(self.steps[self.position], step)
        else:
            self.steps.append(step)
        self.position += 1

    def _check_repeated(self, first: Step, again: Step) -> None:
        for field in _REPEATED:
            before, after = getattr(first, field), getattr(again, field)
            if before != after:
                where = f"step {self.position}" if self.position else "reset"
                raise UserError(
                    f"The environment is not deterministic. After a failure, task '{self.task}' "
                    f"was replayed with the same seed and responses, and its {where} gave another "
                    f"{field}, so the episode cannot go on. Draw all chance from `self.np_random`, "
                    "or retry what may fail inside the environment."
                )
