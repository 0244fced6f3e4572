"""Detectors on a chip's Walsh features: training them, and running them live or afterwards."""
