"""Commands that examine hardware or runs, or start many. Training imports none of them."""
