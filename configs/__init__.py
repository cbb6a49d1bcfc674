"""The shipped experiments, installed as `uniopsd_configs`."""
