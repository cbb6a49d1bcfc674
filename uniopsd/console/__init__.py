"""What a run shows while it works: progress and timing."""
