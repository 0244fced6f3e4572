"""What every chip must do, on any bench: `pytest --pyargs neurorelay.rig.conformance`.

It knows a chip through `Chip` alone, so a new chip needs nothing added here.
"""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pytest
from numpy.typing import NDArray

from .. import fpga
from .._board import Board
from .._errors import SettingError
from ..chips.base import Chip
from ..chips.model import Conditions
from ..chips.settings import Choice, Switch
from ..recording import Recording, verify
from ..signals import Source, load_signal, playback
from ._benches import FPGA_SAMPLES, Bench, SharedEmulator
from ._controls import Faults
from ._fit import suits_nrf52840
from .sources import SignalSource, Stimulus

# So that `from neurorelay.rig.conformance import *` puts the suite among a project's own tests.
__all__ = [  # noqa: RUF022 (they run in this order)
    "_neurorelay_shared_emulator",
    "test_registers_and_settings",
    "test_a_recording_is_whole",
    "test_every_bit_is_exact",
    "test_a_fault_costs_a_gap_and_nothing_else",
]

_SIGNAL_SAMPLES = 4096
_PEAK_COUNTS = 100
_CLOCK_TOLERANCE = 0.02


@pytest.fixture(scope="module")
def _neurorelay_shared_emulator(
    tmp_path_factory: pytest.TempPathFactory,
) -> Iterator[SharedEmulator]:
    with contextlib.closing(SharedEmulator(tmp_path_factory.mktemp("shared") / "log")) as shared:
        yield shared


def test_registers_and_settings(
    neurorelay_bench: Bench, neurorelay_board: Board, neurorelay_chip: Chip, tmp_path: Path
) -> None:
    """Each setting reaches the chip, and the chip then sends what its driver expects."""
    bench, board, chip = neurorelay_bench, neurorelay_board, neurorelay_chip
    is_fpga = "fpga" in bench.capabilities
    if "id" in chip.registers:
        assert board.registers["id"] == chip.identity
    for number, changed in enumerate(_variants(chip, fixed=set(bench._settings))):
        if number and not _suits(board, changed):
            continue
        board._connection.chip = changed  # `configure` cannot take a setting back to its default
        if is_fpga and any(changed.recovered):
            board.configure()  # it need not have every way of compressing
        else:
            recording = board.record(tmp_path / f"setting-{number}", _duration_s(changed, 0.01, 3))
            assert (recording.gaps, recording.settings) == ([], changed.settings)
            assert verify(recording.path).problems == [], changed.settings
            if is_fpga:
                expected = fpga.expected(recording, FPGA_SAMPLES)
                assert np.array_equal(recording.read_counts(), expected), changed.settings
        values = changed.register_values()
        assert {name: board.registers[name] for name in values} == values, changed.settings
    for name, value in (values := chip.register_values()).items():
        assert chip.changed(chip.settings_from(name, value)).register_values() == values, name


def test_a_recording_is_whole(
    neurorelay_board: Board, neurorelay_chip: Chip, tmp_path: Path
) -> None:
    """Nothing is lost, the chip keeps its rate, and every way of reading agrees."""
    board, chip = neurorelay_board, neurorelay_chip
    samples = round(_duration_s(chip, 0.2, 8) * chip.rate_hz) + 1  # it ends within a window
    recording = board.record(tmp_path / "run", samples / chip.rate_hz)
    assert (recording.samples, recording.gaps, recording.complete) == (samples, [], True)
    assert (recording.channel_ids, recording.rate_hz) == (chip.channels, chip.rate_hz)
    assert verify(recording.path).problems == []
    first_utc, last_utc = recording.times().utc[[0, -1]].astype(np.int64)
    took_s = (last_utc - first_utc) * 1e-9
    assert took_s == pytest.approx((samples - 1) / chip.rate_hz, rel=_CLOCK_TOLERANCE)

    uv = recording.read()
    assert uv.shape == (samples, len(chip.channels))
    assert np.isfinite(uv).all()
    _check_cuts(recording, 1, samples // 2 + 1)
    if raw := _raw_columns(chip):
        scale = np.asarray(chip.uv_per_count, np.float32)[raw]
        assert np.array_equal(recording.read_counts(channels=raw) * scale, uv[:, raw])
    if chip.layout:
        assert np.array_equal(_by_layout(chip, _frames(recording)), recording.read_counts())

    chunks = list(board.stream(samples / chip.rate_hz))
    assert not any(chunk.lost_before for chunk in chunks)
    assert np.concatenate([chunk.samples_uv for chunk in chunks]).shape == uv.shape


@pytest.mark.needs("exact")
def test_every_bit_is_exact(
    neurorelay_board: Board,
    neurorelay_chip: Chip,
    neurorelay_signal_source: SignalSource,
    tmp_path: Path,
) -> None:
    """The frames are the chip's own, and a raw channel is its input, to half a count."""
    board, chip = neurorelay_board, neurorelay_chip
    _check_exact(board, chip, neurorelay_signal_source, tmp_path / "as-set")
    variants = (each for each in _variants(chip, set()) if _suits(board, each))
    if not _raw_columns(chip) and (raw := next(filter(_raw_columns, variants), None)):
        board._connection.chip = raw
        _check_exact(board, raw, neurorelay_signal_source, tmp_path / "raw")


@pytest.mark.needs("exact")
def test_a_fault_costs_a_gap_and_nothing_else(
    neurorelay_board: Board, neurorelay_chip: Chip, neurorelay_faults: Faults, tmp_path: Path
) -> None:
    """What arrives around a slip and a silence is right and in its place; power may be lost."""
    board, chip, faults = neurorelay_board, neurorelay_chip, neurorelay_faults
    step_s, window = _duration_s(chip, 0.05, 8), chip.samples_per_frame
    whole = _frames(board.record(tmp_path / "whole", 5 * step_s))
    slip_s, silent_s = step_s + 0.4 / chip.capture.frame_rate_hz, 2.01 * step_s
    faults.add(f"slip@{slip_s:.7f}s", f"silent@{silent_s:.7f}s,for={step_s:.7f}s")
    recording = board.record(tmp_path / "faulty", 4 * step_s)
    assert [gap.cause for gap in recording.gaps] == ["slip", "silent"]
    slip, silence = recording.gaps
    assert slip.start <= slip_s * chip.rate_hz < slip.stop <= slip.start + 2 * window
    assert np.isnan(recording.read(channels=[0])).sum() == recording.lost_samples
    _check_cuts(recording, slip.start - 1, slip.stop + 1)
    for first, frames in recording._frames(0, len(whole)):
        bound = (silence.bound or 0) // window if first * window >= silence.stop else 0
        places = range(first - bound, first + bound + 1)
        assert any(np.array_equal(frames, whole[at : at + len(frames)]) for at in places), first
    assert verify(recording.path).problems == []

    faults.clear()
    faults.add(f"chip-power@{step_s:.7f}s,for={step_s:.7f}s")
    with contextlib.closing(board.stream(60 + 3 * step_s)) as chunks:
        back = next(chunk for chunk in chunks if chunk.lost_before)
    assert back.lost_before >= step_s * chip.rate_hz - window
    assert len(back.samples_uv), "the chip was not set up again"
    values = chip.register_values()
    assert {name: board.registers[name] for name in values} == values


def _check_exact(board: Board, chip: Chip, source: SignalSource, folder: Path) -> None:
    tones = _Tones(chip, folder.with_suffix(".npy"))
    source.apply(tones.stimulus)
    recording = board.record(folder, _duration_s(chip, 0.1, 4))
    assert recording.gaps == []
    frames = _frames(recording)
    assert np.array_equal(frames, _model_frames(board, tones, len(frames)))
    if tones.rates_hz and (raw := _raw_columns(chip)):  # none, where a chip has no inputs
        input_uv = tones.uv(recording.samples)[:, raw]
        allowed_uv = 0.501 * np.asarray(chip.uv_per_count)[raw]
        if tones.rates_hz != {chip.rate_hz}:  # it samples faster than it sends
            allowed_uv = allowed_uv + np.abs(np.diff(input_uv, axis=0)).max(axis=0)
        assert (np.abs(recording.read(channels=raw) - input_uv) <= allowed_uv).all()


def _suits(board: Board, chip: Chip) -> bool:
    return board._connection.session.hello.board != "nrf52840" or suits_nrf52840(chip)


def _check_cuts(recording: Recording, *cuts: int) -> None:
    spans = itertools.pairwise([0, *cuts, recording.samples])
    pieces = np.concatenate([recording.read(*span) for span in spans])
    assert np.array_equal(pieces, recording.read(), equal_nan=True)


def _duration_s(chip: Chip, least_s: float, least_frames: int) -> float:
    """Of whole frames."""
    rate_hz = chip.capture.frame_rate_hz
    return max(least_frames, round(least_s * rate_hz)) / rate_hz


def _raw_columns(chip: Chip) -> list[int]:
    return [column for column, recovered in enumerate(chip.recovered) if not recovered]


def _variants(chip: Chip, fixed: set[str]) -> Iterator[Chip]:
    """The chip; then a few of its channels, with another value of each setting that has a list.

    Settings that leave the frames' shape alone are changed all together, to save time.
    """
    yield chip
    if len(chip.channels) > 3:
        with contextlib.suppress(SettingError):
            chip = chip.changed({"channels": [chip.channels[at] for at in (0, 1, 3)]})
    together = chip
    for key in (key for key in chip.setting_table if key not in fixed):
        if (alone := _with_another(chip, key)).capture != chip.capture:
            yield alone
        else:
            together = _with_another(together, key)
    yield together


def _with_another(chip: Chip, key: str) -> Chip:
    """The chip as it is, where the setting has no other value that it takes."""
    setting = chip.setting_table[key]
    if isinstance(setting, Choice | Switch):
        for option in setting.options if isinstance(setting, Choice) else (False, True):
            if option != chip.settings.get(key):
                with contextlib.suppress(SettingError):  # not every combination is allowed
                    return chip.changed({key: option})
    return chip


def _frames(recording: Recording) -> NDArray[np.uint8]:
    count = -(-recording.samples // recording._chip.samples_per_frame)
    return np.concatenate([frames for _, frames in recording._frames(0, count)])


def _by_layout(chip: Chip, frames: NDArray[np.uint8]) -> NDArray[np.int64]:
    """As the board's preview decodes them."""
    layout = chip.layout
    assert layout
    places = np.add.outer(layout.first_bits, layout.stride * np.arange(layout.bits))
    codes = np.unpackbits(frames, axis=1)[:, places] @ (1 << np.arange(layout.bits)[::-1])
    half = 1 << layout.bits - 1
    return np.asarray((codes ^ half * layout.signed) - half)


class _Tones:
    """Another frequency on every input, so that none can pass for its neighbour."""

    def __init__(self, chip: Chip, path: Path) -> None:
        self._chip = chip
        self.rates_hz: set[float] = set()
        """At which the chip's model has sampled them."""
        cycles = 11 + np.arange(max(chip.channels) + 1)
        phases = 2 * np.pi * np.outer(np.arange(_SIGNAL_SAMPLES), cycles) / _SIGNAL_SAMPLES
        np.save(path, (_PEAK_COUNTS * min(chip.uv_per_count) * np.sin(phases)).astype(np.float32))
        self.stimulus = Stimulus("file", file=str(path), file_rate_hz=chip.rate_hz, file_scale_uv=1)
        self._signal = load_signal(path, chip.rate_hz, 1)

    def source(self, rate_hz: float, channels: int) -> Source:
        self.rates_hz.add(rate_hz)
        return playback(self._signal, rate_hz, channels)

    def uv(self, samples: int) -> NDArray[np.float32]:
        rows = np.arange(samples) % _SIGNAL_SAMPLES
        return self._signal.samples_uv[rows][:, self._chip.channels]


def _model_frames(board: Board, tones: _Tones, count: int) -> NDArray[np.uint8]:
    """What the chip's model sends with no board in the way, in one piece."""
    chip = board._connection.chip
    model = chip.emulator(Conditions(tones.source, ideal=True))
    for name, fields in board._connection.set_up_commands():
        for step in fields["steps"] if name == "spi" else ():
            model.transfer(step["send"])
    if model.polled:
        model.polled.poll(chip.capture)
    assert model.output == chip.capture
    bodies = np.packbits(model.frames(0, count)[:, chip.capture.preamble_bits :], axis=1)
    return np.pad(bodies, ((0, 0), (0, chip.capture.frame_bytes - bodies.shape[1])))
