"""Times one GRPO update of SmolLM2-135M on conversations of three turns, ours and TRL's.

make .venv/trl && python -m benchmarks.multi_turn
"""

from benchmarks.against_trl.compare import main

if __name__ == "__main__":
    main("multi_turn", ["ours", "trl_tuned_allocator"])
