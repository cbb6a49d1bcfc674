"""OpenAI's chat protocol, for an agent in training, `serve` and a served model. It loads no JAX."""
