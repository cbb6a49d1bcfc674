"""`python -m benchmarks.update`. A spawned process cannot import what a `__main__` defines."""

from benchmarks.update.compare import main

if __name__ == "__main__":
    main()
