"""The kinds of layer, a file each. `kind.py` says what such a file declares."""
