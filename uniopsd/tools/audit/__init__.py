"""The `audit` command: credit against Monte Carlo advantages, and how a model reads a peer."""
