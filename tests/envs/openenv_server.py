"""An OpenEnv server of a counting game: `python openenv_server.py PORT SESSIONS`."""

import secrets
import sys

import uvicorn
from openenv.core.env_server import Action, Environment, Observation, State, create_fastapi_app


class Say(Action):
    words: str


class Count(Observation):
    text: str


class Counting(Environment):
    SUPPORTS_CONCURRENT_SESSIONS = True

    def reset(self, seed=None, start=None, **_):
        start = {None: seed, "anywhere": secrets.randbelow(10**9)}.get(start, start)
        self.total, self.turns = start, 0
        return Count(text=f"at {start}")

    def step(self, action, **_):
        self.total, self.turns = self.total + len(action.words), self.turns + 1
        return Count(text=f"at {self.total}", reward=self.total % 2, done=self.turns == 2)

    @property
    def state(self):
        return State()


if __name__ == "__main__":
    app = create_fastapi_app(Counting, Say, Count, max_concurrent_envs=int(sys.argv[2]))
    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="critical")
