"""Teacher contexts, scoring, losses and the optimiser step."""
