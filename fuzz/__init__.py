"""Fuzzers. A target is a module whose `run(dice)` makes one case, and raises at a fault."""
