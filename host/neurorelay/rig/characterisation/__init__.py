"""Measure a chip's front end, channel by channel, and judge it by what is published."""

from ._result import Result
from ._run import characterize

__all__ = ["Result", "characterize"]
