"""Signals in microvolts: read from a file or synthesised, and played at any rate."""

from neurorelay.signals._load import Signal, load_signal
from neurorelay.signals._playback import playback
from neurorelay.signals._source import Source
from neurorelay.signals._synthetic import synthetic

__all__ = ["Signal", "Source", "load_signal", "playback", "synthetic"]
