"""How often drafts are accepted, and what they save on a real model."""
