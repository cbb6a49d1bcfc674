"""A multi-turn UniOPSD update, against the same update in plain PyTorch."""
