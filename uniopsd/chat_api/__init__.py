"""OpenAI's chat protocol, for an agent in training and for `serve`. It loads no JAX."""
