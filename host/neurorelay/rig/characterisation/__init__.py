"""Measure a chip's front end, channel by channel, and judge it by what is published.

Private: see docs/api.md.
"""
