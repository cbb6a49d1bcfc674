"""A game that tells its teacher secrets, and a context that reads all that a row holds."""

import gymnasium
import numpy as np

from tests.lottery import Lottery

ID = "tests.teaching:Secrets-v0"


class Secrets(Lottery):
    """The first turn's secret holds for the second too, and the third has none."""

    def reset(self, *, seed=None, options=None):
        prompt, info = super().reset(seed=seed, options=options)
        return prompt, info | {"privileged": f"secret {options['task']}", "depth": np.int64(0)}

    def step(self, action):
        prompt, reward, terminated, truncated, info = super().step(action)
        depth = len(self.story) - 1
        info |= {"depth": np.int64(depth), "error": ValueError(f"wrong {depth}")}
        if depth == 2:
            info["privileged"] = None
        return "the end" if terminated or truncated else prompt, reward, terminated, truncated, info


def two_views(rows, config):
    return [
        (
            f"{row.info['depth']} {row.turn.next_info['error']} {row.later_observations[-1]}\n",
            [{"role": "user", "content": "go desk"}],
        )
        for row in rows
    ]


gymnasium.register("Secrets-v0", Secrets)
