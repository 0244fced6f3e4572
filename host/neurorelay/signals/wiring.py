"""Puts a file's channels on the inputs where a model expects them."""

from collections.abc import Mapping
from dataclasses import replace

from neurorelay.signals._load import Signal
from neurorelay.signals._trace import listed
from neurorelay.signals.long_file import electrode_columns


def wired(signal: Signal, electrodes: Mapping[int, str]) -> Signal:
    """Each input gets the channel with its label. Without all of those, the file's order stays."""
    if not electrodes:
        return signal
    columns = electrode_columns(dict(enumerate(signal.labels)))
    if absent := [label for label in electrodes.values() if label not in columns]:
        line = f"the signal plays in its own order, as it lacks the model's {listed(absent)}"
        return replace(signal, notes=(*signal.notes, line))
    order = [columns.get(electrodes.get(n, ""), 0) for n in range(max(electrodes) + 1)]
    labels = tuple(signal.labels[column] for column in order)
    return replace(signal, samples_uv=signal.samples_uv[:, order], labels=labels)
