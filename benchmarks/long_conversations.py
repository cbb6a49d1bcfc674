"""The host's time in templates and tokenising, as conversations grow.

Four episodes answer each of their turns with a fixed response, so no model runs. The time should
double with the turns, both where the whole history fits and where its oldest turns are dropped.

    python -m benchmarks.long_conversations [MODEL]
"""

import json
import sys
import time

import numpy as np

from uniopsd.model.hub.description import load_tokenizer
from uniopsd.model.hub.source import model_folder
from uniopsd.records import Turn
from uniopsd.text.chat import Chat, Limits
from uniopsd.text.growing_prompt import GrowingPrompt
from uniopsd.text.messages import assistant_message, user_message

EPISODES = 4
TURNS = 100, 200, 400
PROMPT_LIMITS = 2048, 32768


def seconds_for(chat: Chat, turn_count: int) -> float:
    """The time that it takes to make every prompt of the episodes."""
    seconds = 0.0
    for episode in range(EPISODES):
        transcript = GrowingPrompt(chat)
        messages = [user_message(f"Find the key in house {episode}.")]
        turns: list[Turn] = []
        for number in range(turn_count):
            start = time.perf_counter()
            prompt = transcript.fitted(messages, None, turns)
            seconds += time.perf_counter() - start

            response = f"<action>go to room {number}</action>"
            ids = chat.response_ids(response)
            turn = Turn(
                **prompt._asdict(),
                anchor="",
                response=response,
                response_ids=ids,
                logprobs=np.zeros(len(ids), np.float32),
            )
            turns.append(turn)
            reply = f"You are in room {number} of house {episode}. You see a desk and no key."
            messages = [*messages, assistant_message(response), user_message(reply)]
    return seconds


def main(model: str = "HuggingFaceTB/SmolLM2-135M-Instruct") -> None:
    tokenizer = load_tokenizer(model_folder(model, weights=False))
    for limit in PROMPT_LIMITS:
        for turn_count in TURNS:
            chat = Chat(tokenizer, (tokenizer.eos_token_id,), Limits(limit, 512, 2048))
            seconds = round(seconds_for(chat, turn_count), 3)
            print(json.dumps({"max_prompt_tokens": limit, "turns": turn_count, "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
