"""What learning needs besides a state and episodes. It is the same in every update."""

import dataclasses

from uniopsd.config import Config
from uniopsd.learn.scores import Scorer, Teacher
from uniopsd.methods import Method
from uniopsd.text.chat import Chat


@dataclasses.dataclass(frozen=True)
class Setup:
    config: Config
    method: Method
    chat: Chat  # the student's tokenizer and template
    scorer: Scorer  # the student's model, apart from its weights
    second_model: Teacher | None = None  # None where the student's own weights teach
