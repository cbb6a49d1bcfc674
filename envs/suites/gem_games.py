"""GEM's environments. A task is a seed."""

import logging
from typing import Any

from uniopsd.errors import UserError

from ..dialogue import TextEnv


class GEMEnv(TextEnv):
    """`game` is an id in GEM's registry, and `arguments` go to its constructor."""

    def __init__(self, game: str, arguments: dict[str, Any] | None = None) -> None:
        root = logging.getLogger()
        level, handlers = root.level, root.handlers[:]
        try:
            import gem
            import gem.envs
        except ImportError as error:
            raise UserError(f"GEM cannot be imported ({error}). Install the `gem` extra.") from None
        finally:  # Importing GEM turns every library's log on.
            root.setLevel(level)
            root.handlers = handlers
        try:
            self._game = gem.make(game, **arguments or {})
        except (ValueError, TypeError, ImportError) as error:
            raise UserError(f"Cannot make GEM's '{game}': {error} Mend env.options.") from None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[str, dict[str, Any]]:
        super().reset(seed=seed)
        return _shown(*self._game.reset(seed=seed)), {}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._game.step(action)
        # Some games pay for coming close when time runs out, which is no win.
        outcome = {"won": False} if truncated else {}
        return _shown(observation, info), reward, terminated, truncated, outcome


def _shown(observation: str, info: dict[str, Any]) -> str:
    """GEM keeps a turn's instruction apart from its observation."""
    return "\n".join(filter(None, (info.get("prefix"), observation, info.get("suffix"))))
