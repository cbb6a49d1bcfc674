"""Whether runs learn, and whether their exports play as they do."""
