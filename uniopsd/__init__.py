"""UniOPSD: reinforcement learning for agents that weighs outcome credit against hindsight."""

__version__ = "0.1.0"
