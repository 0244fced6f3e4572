"""Recordings of chips whose frames hold a window, written block by block with no board."""

import shutil
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
import pytest

import neurorelay
from neurorelay import Gap, RecordingError
from neurorelay._link_fit import fits
from neurorelay._live import Chunker
from neurorelay._preview import choose
from neurorelay._training.scoring import _Played
from neurorelay.chips import chip_type
from neurorelay.recording import LogWriter, RunDescription, log, verify
from neurorelay.recording.description import limit_fields
from neurorelay.recording.export import export
from neurorelay.recording.logfile import LogFile
from neurorelay_protocol.messages import Cause, EventCode, Stream
from neurorelay_protocol.packets import Block, encode_block, encode_event

FRAMES, BLOCK = 200, 8
BOARD = {"kind": "emulated", "serial": "0", "firmware": "0", "runtime": "0"}
NOISE = np.random.default_rng(3).standard_normal(FRAMES * 128 + 15)
COUNTS = np.rint(25 * np.convolve(NOISE, np.ones(16), "valid")).astype(np.int16)[:, None]


@pytest.fixture(scope="module")
def chip():
    untrained = chip_type("cs16")({"channels": "0-2"})
    return chip_type("cs16")({"channels": "0-2"}, untrained.train([COUNTS], [0, 0, 0]))


def frames_of(chip):
    return _Played(chip, COUNTS, [0] * len(chip.channels)).fetch(0, FRAMES).data


def blocks_of(chip, frames, without=()):
    frame_us = 1e6 / chip.capture.frame_rate_hz
    for at in range(0, FRAMES, BLOCK):
        payload, stream = frames[at : at + BLOCK].tobytes(), Stream.DATA
        if at in without:
            payload, stream = encode_event(EventCode.LOSS, cause=Cause.SLIP, bound=1), Stream.EVENTS
        yield Block(7, 1, 0, stream, 0, at, at, BLOCK, round(at * frame_us), payload)


def write(folder, chip, blocks, samples=None, **options):
    writer = LogWriter(folder, **options)
    writer.chip = chip
    start = datetime(2026, 1, 1, tzinfo=UTC)
    fields = {"model": chip.model_digest, **limit_fields(samples, chip.samples_per_frame)}
    writer.describe(
        RunDescription(7, 1, 0, chip.name, chip.settings, start, "", BOARD, "0", **fields)
    )
    for block in blocks:
        writer.append(encode_block(block))
    writer.close(FRAMES, "duration")
    return neurorelay.open(folder)


def spoiled(chip):
    frames = frames_of(chip)
    frames[20:22, 9] ^= 4
    frames[43] = frames[150]  # it passes its check, but is not the frame that belongs there
    return frames


CORRUPT = [Gap(20 * 128, 22 * 128, "corrupt"), Gap(43 * 128, 44 * 128, "corrupt")]


def test_the_interface_counts_samples(tmp_path, chip):
    blocks = blocks_of(chip, frames_of(chip), without=[16, 192])
    recording = write(tmp_path, chip, blocks, samples=25_500)
    assert (recording.samples, recording.rate_hz, recording.recovered) == (25_500, 20_000, True)
    lost = [(2048, 3072), (24_576, 25_500)]
    assert recording.gaps == [Gap(*span, "slip", True, 128) for span in lost]
    missing = np.flatnonzero(np.isnan(recording.read()).any(axis=1))
    assert missing.tolist() == [*range(*lost[0]), *range(*lost[1])]
    assert recording.info()["lost_samples"] == len(missing)


@pytest.mark.parametrize("name", ["cs16", "cht16"])
def test_recovery_is_the_same_however_it_is_cut_and_a_gap_spoils_its_neighbours_alone(
    tmp_path, name
):
    untrained = chip_type(name)({"channels": "0-2"})
    chip = chip_type(name)({"channels": "0-2"}, untrained.train([COUNTS], [0, 0, 0]))
    frames, window = frames_of(chip), chip.samples_per_frame
    whole = write(tmp_path / "whole", chip, blocks_of(chip, frames)).read()
    recording = write(tmp_path / "holed", chip, blocks_of(chip, frames, without=[128]))
    holed = recording.read()
    cuts = [0, 0, 1, 127, 129, 8191, 8193, 9000, 12_000, recording.samples]
    pieces = [recording.read(a, b, [2, 0]) for a, b in pairwise(cuts)]
    assert np.array_equal(np.concatenate(pieces), holed[:, [2, 0]], equal_nan=True)
    changed = np.unique(np.flatnonzero((holed != whole).any(axis=1)) // window)
    assert changed.tolist() == list(range(128 - chip.context_frames, 136 + chip.context_frames))
    assert np.isnan(holed[:, 0]).sum() == BLOCK * window


def test_measurements_are_as_they_came(tmp_path, chip):
    recording = write(tmp_path, chip, blocks_of(chip, frames_of(chip), without=[8]))
    found = recording.read_measurements(900, 1025, channels=[1])
    assert (found.start, found.window_samples, found.channel_ids) == (896, 128, [1])
    assert found.present.tolist() == [True, False]
    assert found.values[0, 0].tolist() == (chip.matrix.astype(int) @ COUNTS[896:1024, 0]).tolist()
    assert not found.values[1].any()
    with pytest.raises(RecordingError, match="read_measurements"):
        recording.read_counts()


def test_raw_channels_beside_compressed_ones_keep_their_counts(tmp_path):
    chip = chip_type("cht16")({"channels": "0-1", "mode": "0:cht/1:raw"})
    recording = write(tmp_path, chip, blocks_of(chip, frames_of(chip)))
    assert recording.recovered_channel_ids == [0]
    assert np.array_equal(recording.read_counts(70, 999, [1]), COUNTS[70:999])
    assert np.array_equal(recording.read(70, 999, [1]), COUNTS[70:999] * recording.uv_per_count[1])
    with pytest.raises(RecordingError, match="sent raw"):
        recording.read_measurements(channels=[1])


def test_corrupt_frames_are_gaps_without_a_scan(tmp_path, chip, monkeypatch):
    write(tmp_path, chip, reversed(list(blocks_of(chip, spoiled(chip)))))
    report = verify(tmp_path)
    assert report.ok
    assert "3 frames failed" in report.notes[0]
    monkeypatch.setattr(log, "FULL_SCAN_BYTES", 0)
    monkeypatch.setattr(LogFile, "_scan", None)
    recording = neurorelay.open(tmp_path)
    assert recording.gaps == CORRUPT
    assert np.isnan(recording.read()[:, 0]).sum() == 3 * 128


def test_corrupt_frames_stay_gaps_when_damage_takes_their_note(tmp_path, chip):
    write(tmp_path, chip, blocks_of(chip, spoiled(chip)))
    file = tmp_path / "000000.nrl"
    note = encode_event(EventCode.LOSS, cause=Cause.CORRUPT, bound=0)
    content = bytearray(file.read_bytes())
    for packet in LogFile.packets(neurorelay.open(file)._log.files[0]):
        if packet.raw[:-4].endswith(note):
            content[packet.offset + 20] ^= 1
    file.write_bytes(content)
    assert not verify(tmp_path).ok
    assert neurorelay.open(tmp_path).gaps == CORRUPT


def test_a_stream_gives_what_a_read_does(tmp_path, chip):
    blocks = list(blocks_of(chip, spoiled(chip), without=[64]))
    recording = write(tmp_path, chip, blocks, samples=25_555)
    chunker = Chunker(chip, 25_555)
    data = [block for block in blocks if block.stream == Stream.DATA]
    chunks = [chunk for block in data for chunk in chunker.add(block.first_frame, block, FRAMES)]
    pieces = []
    for chunk in [*chunks, *chunker.finish(FRAMES)]:
        pieces += [np.full((chunk.lost_before, 3), np.nan), chunk.samples_uv]
    assert np.array_equal(np.concatenate(pieces), recording.read(), equal_nan=True)
    assert np.array_equal(chunks[0].measurements, recording.read_measurements(0, 7 * 128).values)


def test_each_file_opens_alone_and_the_first_outlives_a_damaged_model(tmp_path, chip):
    whole = write(tmp_path / "run", chip, blocks_of(chip, frames_of(chip)), max_file_bytes=4000)
    files = sorted((tmp_path / "run").glob("*.nrl"))
    copies = [file.read_bytes().count(b'"format":"neurorelay-model"') for file in files]
    assert copies == [2] + [1] * (len(files) - 1)
    last = neurorelay.open(shutil.copy(files[-1], tmp_path))
    assert np.array_equal(last.read(25_000), whole.read(25_000))
    first = tmp_path / files[0].name
    first.write_bytes(bytes(4096) + files[0].read_bytes()[4096:])
    assert neurorelay.open(first).model.digest == chip.model_digest
    first.write_bytes(files[0].read_bytes().replace(b"neurorelay-model", bytes(16)))
    with pytest.raises(RecordingError, match="no intact copy of its model"):
        neurorelay.open(first)


@pytest.mark.filterwarnings("ignore::neurorelay.NeurorelayWarning")
def test_nwb_holds_the_labelled_waveform_and_the_measurements(tmp_path, chip):
    from pynwb import NWBHDF5IO, validate

    recording = write(tmp_path / "run", chip, blocks_of(chip, spoiled(chip)), samples=25_500)
    path = export(tmp_path / "run", tmp_path / "run.nwb")
    assert not validate(path=path)
    with NWBHDF5IO(path) as file:
        nwb = file.read()
        series, measured = nwb.acquisition["ElectricalSeries"], nwb.acquisition["measurements"]
        assert "RECOVERED" in series.description
        assert nwb.electrodes["recovered"][:].all()
        np.testing.assert_allclose(series.get_data_in_units() * 1e6, recording.read(), rtol=1e-6)
        assert np.array_equal(measured.data[:], recording.read_measurements().values)
        assert (series.rate, measured.rate) == (20_000, 20_000 / 128)
        assert nwb.invalid_times["start_sample"][:].tolist() == [gap.start for gap in CORRUPT]


@pytest.mark.parametrize(
    ("name", "settings"),
    [("cs16", {}), ("cs16", {"ratio": 1, "channels": "0-3"}), ("cht16", {"mode": "raw"})],
)
def test_a_slow_link_is_refused_with_settings_that_fit(name, settings):
    chip = chip_type(name)(settings)
    with pytest.raises(neurorelay.SettingError, match="the link carries") as refusal:
        choose(chip, None, 24_900, True, 2048)
    ways = [way.split()[1::2] for way in str(refusal.value).split("; use ")[1].split(", or ")[:-2]]
    assert ways
    for way in ways:
        other = chip_type(name)(settings | dict(pair.split("=") for pair in way))
        assert fits(other, 24_900, 2048)
        assert choose(other, None, 24_900, False, 2048) is None
