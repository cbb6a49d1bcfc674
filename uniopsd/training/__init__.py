"""The loop, one update and its metrics, evaluation and imitation."""
