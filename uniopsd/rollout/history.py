"""Turns an environment that returns only the latest observation into a conversation."""

from typing import Any

import gymnasium


class KeepHistory(gymnasium.Wrapper):
    """The observation is the episode so far. One that was a list of messages is added as it is."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._messages: list[Any] = []
        return self._with_history(*self.env.reset(seed=seed, options=options))

    def step(self, action: str) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._messages.append({"role": "assistant", "content": action})
        messages, info = self._with_history(observation, info)
        return messages, reward, terminated, truncated, info

    def _with_history(self, observation: Any, info: Any) -> tuple[Any, dict[str, Any]]:
        latest = [{"role": "user", "content": observation}]
        self._messages += observation if isinstance(observation, list | tuple) else latest
        return [*self._messages], {"anchor": str(observation)} | info
