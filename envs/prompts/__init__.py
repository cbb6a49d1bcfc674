"""`Prompts-v0`: a task from a data set, functions that reward a response, and optional tools."""

from .env import PromptsEnv

__all__ = ["PromptsEnv"]
