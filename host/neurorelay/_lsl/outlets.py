"""The two outlets, and what they say of themselves."""

import re
import time
from types import ModuleType
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from .._connection import Connection
from .._errors import SettingError
from .._extras import missing_extra
from .._version import __version__
from ..recording.clock_track import Floats
from ..recording.config import Config

_BACKLOG_BYTES = 64 << 20  # that an inlet which has stalled may cost
_MOST_BACKLOG_S = 360
_SAMPLE_OVERHEAD_BYTES = 48
_LINGER_S = 0.3
_XML_CANNOT_HOLD = re.compile(r"[\x00-\x1f]")


def load_pylsl() -> ModuleType:
    try:
        import pylsl
    except ImportError:
        raise missing_extra("lsl", "Lab Streaming Layer", "pylsl") from None
    except (RuntimeError, OSError):
        raise SettingError(
            "pylsl cannot load liblsl; install that library, and name its file in PYLSL_LIB"
        ) from None
    return pylsl


def stream_name(wanted: object, serial: str) -> str:
    if wanted is True:
        return f"neurorelay-{serial}"
    # An inlet finds a stream again by a query that has the name between apostrophes.
    if not isinstance(wanted, str) or not wanted.isprintable() or "'" in wanted:
        raise SettingError(
            f"{wanted!r} cannot name an LSL stream; give True, or one line with no apostrophe"
        )
    return wanted


class Outlets:
    """`columns` are the chip's that are sent, at `rate_hz`."""

    def __init__(
        self, name: str, connection: Connection, columns: list[int], rate_hz: float, config: Config
    ) -> None:
        lsl, chip = load_pylsl(), connection.chip
        ids = [chip.channels[column] for column in columns]
        source = f"neurorelay/{connection.session.hello.serial}/{name}"
        # An inlet would take up a stream of another rate or other channels without a word.
        layout = f"{chip.name}-{crc32(repr((ids, rate_hz)).encode()):08x}"
        samples = lsl.StreamInfo(name, "EEG", len(ids), rate_hz, "float32", f"{source}/{layout}")
        markers = lsl.StreamInfo(f"{name}-markers", "Markers", 1, 0, "string", f"{source}/markers")
        channels = samples.desc().append_child("channels")
        for column, number in zip(columns, ids, strict=True):
            _describe_channel(
                channels.append_child("channel"), number, config, chip.recovered[column]
            )
        for info in (samples, markers):
            _describe_source(info.desc(), connection, config)
        bytes_per_s = rate_hz * (4 * len(ids) + _SAMPLE_OVERHEAD_BYTES)
        backlog_s = int(np.clip(_BACKLOG_BYTES / bytes_per_s, 1, _MOST_BACKLOG_S))
        self._samples = lsl.StreamOutlet(samples, max_buffered=backlog_s)
        self._markers = lsl.StreamOutlet(markers)

    def push_samples(self, samples_uv: NDArray[np.float32], stamps_s: Floats) -> None:
        self._samples.push_chunk(samples_uv, stamps_s.tolist())

    def push_marker(self, text: str, stamp_s: float) -> None:
        self._markers.push_sample([text], stamp_s)

    def close(self) -> None:
        """liblsl drops what it has not sent, and has no call that waits for that."""
        if self._samples.have_consumers() or self._markers.have_consumers():
            time.sleep(_LINGER_S)
        del self._samples, self._markers


def _describe_channel(node: Any, number: int, config: Config, recovered: bool) -> None:
    electrode = config.electrodes.of(number)
    _add(node, label=electrode.label or f"ch{number}", unit="microvolts", type="EEG")
    _add(node, chip_channel=number, recovered=recovered, region=electrode.location)
    _add(node, group=electrode.group, reference=electrode.reference)
    _add(node, impedance=electrode.impedance_ohm and electrode.impedance_ohm / 1000)
    if position_um := electrode.position_um:
        position_mm = {axis: um / 1000 for axis, um in zip("XYZ", position_um, strict=False)}
        _add(node.append_child("location"), **position_mm)


def _describe_source(desc: Any, connection: Connection, config: Config) -> None:
    node = desc.append_child("acquisition")
    _add(node, manufacturer="neurorelay", model=connection.chip.name, version=__version__)
    _add(node, serial_number=connection.session.hello.serial)
    _add(node, emulated=connection.emulator_summary is not None)
    if config.subject:
        _add(desc.append_child("subject"), id=config.subject.subject_id)


def _add(node: Any, **values: object) -> None:
    for key, value in values.items():
        if value is not None:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            node.append_child_value(key, _XML_CANNOT_HOLD.sub(" ", text))
