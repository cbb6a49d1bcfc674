"""The machine: its devices, hosts, signals and memory, and tuning for a CPU."""
