"""The machine: its devices, hosts, signals and memory, and the CPU's back end."""
