"""The FPGA chip, from the host: choose what it is and plays, and know what must come back."""

import contextlib
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _fpga_port as port
from ._board import Board
from ._connection import Connection
from ._errors import BoardError, RecordingError, SettingError
from .chips import chip_type
from .links import only_attached_board
from .recording import Recording

__all__ = ["expected", "period", "play"]

_MID_CODE = 1 << (port.SAMPLE_BITS - 1)
_RANDOM_PERIOD = 1 << 16
_WORDS_A_COMMAND = 12
_MOST_MISFITS = 8


def play(board: Board | str | None, chip: str, samples: str | ArrayLike = "counter") -> None:
    """Have the FPGA be this chip and play `counter`, `random`, or counts as (samples, channels).

    `board` is an address, or an open board, whose chip is then left to be set up again.
    """
    driver = chip_type(chip)()
    if driver._kept():
        raise SettingError(
            "the FPGA cannot be a chip from a file or a plugin; choose a chip of docs/fpga.md"
        )
    source, words = _source_and_words(samples)
    with contextlib.ExitStack() as opened:
        if isinstance(board, Board):
            board._require_idle()
            connection = board._connection
        else:
            connection = Connection(board or only_attached_board(), driver, None)
            opened.callback(connection.close)
        if (found := _read(connection, "fpga_id")) != port.IDENTITY:
            raise BoardError(
                f"no FPGA chip answers on SPI (its id reads 0x{found:08X}); check its wiring, "
                "and that it holds the bitstream of `neurorelay fpga build`"
            )
        connection.spare_card_run()
        _write(connection, "chip", [driver.identity & 0xFFFF_FFFF])  # some chips' are longer
        if _read(connection, "chip") != driver.identity:
            raise SettingError(f"the FPGA cannot be {driver.name}; choose a chip of docs/fpga.md")
        _write(connection, "source", [source])
        _write(connection, "load", words)
        if (_read(connection, "source"), _read(connection, "load_check")) != (source, _sum(words)):
            raise BoardError("the samples reached the FPGA damaged; check the SPI wiring")


def period(samples: str | ArrayLike = "counter") -> NDArray[np.int16]:
    """The signed counts that the FPGA repeats, as (samples, 64): a column a channel of the chip."""
    if not isinstance(samples, str):
        table = _table(samples)
        return np.tile(table, port.CHANNELS // table.shape[1])
    channels: NDArray[np.integer] = np.arange(port.CHANNELS, dtype=np.uint16)
    codes: NDArray[np.integer]
    if _named(samples) == port.Source.COUNTER:
        codes = np.arange(2 * _MID_CODE, dtype=np.uint16)[:, None] + port.COUNTER_STRIDE * channels
    else:
        codes, other = np.arange(_RANDOM_PERIOD, dtype=np.uint16)[:, None], channels
        for key in port.ROUND_KEYS:
            codes = ((codes >> 7 | codes << 9) + other) ^ np.uint16(key)
            other = (other << 2 | other >> 14) ^ codes
    return (codes % (2 * _MID_CODE)).astype(np.int16) - _MID_CODE


def expected(recording: Recording, samples: str | ArrayLike = "counter") -> NDArray[np.int16]:
    """What `recording.read_counts()` must give, with 0 in gaps.

    The FPGA starts before the recording does, so the first samples fix the place in its period.
    """
    table = period(samples)[:, recording.channel_ids]
    present = np.ones(recording.samples, np.bool_)
    for gap in recording.gaps:
        present[gap.start : gap.stop] = False
    known = np.flatnonzero(present)
    if not len(known):
        raise RecordingError(f"{recording.path} holds no sample; check the data wire")
    places, misfits = np.arange(len(table)), 0
    for index, row in _rows(recording, known[: len(table) + _MOST_MISFITS]):
        fitting = places[(table[(places + index) % len(table)] == row).all(axis=1)]
        places = fitting if len(fitting) else places  # a wrong sample must not end the search
        misfits += not len(fitting)
        if len(places) == 1 or misfits == _MOST_MISFITS:
            break
    return table[(places[0] + np.arange(recording.samples)) % len(table)] * present[:, None]


def _rows(recording: Recording, indices: NDArray[np.intp]) -> Iterator[tuple[int, NDArray]]:
    counts = recording.read_counts(indices[0], indices[-1] + 1)
    return ((index, counts[index - indices[0]]) for index in indices.tolist())


def _named(name: str) -> port.Source:
    if name not in ("counter", "random"):
        raise SettingError(f"the FPGA has no pattern '{name}'; choose counter or random")
    return port.Source[name.upper()]


def _table(samples: ArrayLike) -> NDArray[np.int16]:
    """Columns of zeros bring the width to a power of two."""
    counts = np.asarray(samples)
    counts = counts[:, None] if counts.ndim == 1 else counts
    if counts.ndim != 2 or not counts.size or counts.shape[1] > port.CHANNELS:
        raise SettingError(
            f"the FPGA cannot play an array of shape {counts.shape}; give (samples, channels), "
            f"with 1 to {port.CHANNELS} channels"
        )
    if counts.dtype.kind not in "iuf" or not np.isin(counts, range(-_MID_CODE, _MID_CODE)).all():
        raise SettingError("the FPGA plays whole counts from -512 to 511; round and clip them")
    columns = 1 << (counts.shape[1] - 1).bit_length()
    if len(counts) * columns > port.MEMORY_SAMPLES:
        raise SettingError(
            f"the FPGA holds {port.MEMORY_SAMPLES // columns} samples of {counts.shape[1]} "
            f"channels, not {len(counts)}; give fewer samples or fewer channels"
        )
    return np.pad(counts.astype(np.int16), ((0, 0), (0, columns - counts.shape[1])))


def _source_and_words(samples: str | ArrayLike) -> tuple[int, list[int]]:
    if isinstance(samples, str):
        return _named(samples) | (_RANDOM_PERIOD - 1) << port.LAST_SHIFT, []
    table = _table(samples)
    codes = np.pad(table.ravel().astype(np.int64) + _MID_CODE, (0, -table.size % 3))
    words = codes.reshape(-1, port.SAMPLES_A_WORD) << port.SAMPLE_BITS * np.arange(3)
    shape = (table.shape[1] - 1).bit_length() << port.COLUMNS_SHIFT
    shape |= (len(table) - 1) << port.LAST_SHIFT
    return port.Source.LOADED | shape, words.sum(axis=1).tolist()


def _sum(words: list[int]) -> int:
    """As `load_check`: the rotation makes the order count."""
    check = 0
    for word in words:
        check = ((check << 1 | check >> 31) + word) & 0xFFFF_FFFF
    return check


def _read(connection: Connection, name: str) -> int:
    return int.from_bytes(_transfer(connection, port.REGISTERS[name].address, [0])[1:], "big")


def _write(connection: Connection, name: str, values: list[int]) -> None:
    command = 0x80 | port.REGISTERS[name].address
    for at in range(0, len(values), _WORDS_A_COMMAND):
        _transfer(connection, command, values[at : at + _WORDS_A_COMMAND])


def _transfer(connection: Connection, command: int, values: list[int]) -> bytes:
    sends = [bytes([command]) + value.to_bytes(4, "big") for value in values]
    steps = [{"send": send, "expect": b"", "mask": b"", "wait_us": 0} for send in sends]
    return bytes(connection.session.act("spi", clock_hz=1_000_000, mode=0, steps=steps).received)
