"""Times one single-turn GRPO update of SmolLM2-135M, ours with default settings and TRL's.

make .venv/trl && python -m benchmarks.single_turn
"""

from benchmarks.against_trl.compare import main

if __name__ == "__main__":
    main("single_turn", ["ours", "trl", "trl_tuned_allocator"])
