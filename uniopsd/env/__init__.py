"""The contract of an environment, and the pool of actors that runs it. It loads no JAX."""
