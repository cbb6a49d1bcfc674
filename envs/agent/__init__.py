"""`Agent-v0`: a user's agent plays each row of a data set through OpenAI's chat API."""

from .env import AgentEnv

__all__ = ["AgentEnv"]
