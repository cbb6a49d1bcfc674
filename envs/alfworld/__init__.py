"""ALFWorld's household games: two engines, the prompts, and an expert."""
