"""Turns an environment that returns only the latest observation into a conversation."""

from typing import Any

import gymnasium

from uniopsd.env.steps import messages_kept


class KeepHistory(gymnasium.Wrapper):
    """The observation is the episode so far.

    A list of messages is added as it is, unless it already holds the whole conversation.
    """

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._messages: list[Any] = []
        observation, info = self.env.reset(seed=seed, options=options)
        self._add(observation)
        return [*self._messages], _with_anchor(info, observation)

    def step(self, action: str) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._is_whole_conversation(observation):
            self._messages = list(observation)
        else:
            self._messages.append({"role": "assistant", "content": action})
            self._add(observation)
        return [*self._messages], reward, terminated, truncated, _with_anchor(info, observation)

    def _add(self, observation: Any) -> None:
        if isinstance(observation, list | tuple):
            self._messages.extend(observation)
        else:
            self._messages.append({"role": "user", "content": observation})

    def _is_whole_conversation(self, observation: Any) -> bool:
        """Whether it repeats the messages so far, and goes on with the response."""
        kept = messages_kept(self._messages, observation)
        if not kept or kept == len(observation):
            return False
        following = observation[kept]
        return isinstance(following, dict) and following.get("role") == "assistant"


def _with_anchor(info: Any, observation: Any) -> dict[str, Any]:
    """The default anchor is the latest observation, and not the whole history."""
    return {"anchor": str(observation)} | info
