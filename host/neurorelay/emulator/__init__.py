"""The emulated board: the real firmware in its own process, and everything around it.

Private: see docs/api.md.
"""
