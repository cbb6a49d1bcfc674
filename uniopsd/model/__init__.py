"""The decoder, its attention, its sharding, and its way in and out of Hugging Face folders."""
