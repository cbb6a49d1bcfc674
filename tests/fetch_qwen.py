"""Fetches Qwen2.5's configs and tokenizer, without weights, into a folder. `make data` runs it."""

import sys
from pathlib import Path

from huggingface_hub import hf_hub_download

SIZES = "0.5B", "1.5B", "3B", "7B"


def fetch(size, names, folder):
    for name in names:
        hf_hub_download(f"Qwen/Qwen2.5-{size}-Instruct", name, local_dir=folder)


def main(folder):
    fetch("3B", ["tokenizer_config.json", "vocab.json", "merges.txt"], folder / "tokenizer")
    for size in SIZES:
        fetch(size, ["config.json", "generation_config.json"], folder / size.lower())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
