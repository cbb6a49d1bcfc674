"""Messages to tokens and back: templates, conversations, shortening and stops. It loads no JAX."""
