"""The emulated board: the real firmware in its own process, and everything around it."""
