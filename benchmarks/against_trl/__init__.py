"""A GRPO update of SmolLM2-135M, against TRL. `single_turn` and `multi_turn` run it."""
