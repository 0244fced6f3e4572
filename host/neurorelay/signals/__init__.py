"""Signals in microvolts: read from a file or synthesised, and played at any rate.

Private: see docs/api.md.
"""

from neurorelay.signals._load import Signal as Signal
from neurorelay.signals._load import load_signal as load_signal
from neurorelay.signals._playback import playback as playback
from neurorelay.signals._source import Source as Source
from neurorelay.signals._synthetic import synthetic as synthetic
