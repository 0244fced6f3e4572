"""Times from a log whose chip changes its rate, which the emulator's does not."""

from datetime import UTC, datetime

import numpy as np
import pytest
from pynwb import NWBHDF5IO

import neurorelay
from neurorelay.recording import LogWriter, RunDescription
from neurorelay.recording.export import export
from neurorelay_protocol.messages import EventCode, Stream
from neurorelay_protocol.packets import Block, encode_block, encode_event

START = datetime(2027, 1, 1, tzinfo=UTC)
START_NS = int(START.timestamp()) * 10**9
FRAMES = np.arange(20_000)
TRUE_S = FRAMES / 100 + 0.01 * np.sin(FRAMES / 3000)


def block(stream, frame, frames, payload):
    time_us = round((5 + TRUE_S[frame]) * 1e6)
    return encode_block(Block(1, 2, 0, stream, 0, frame, frame, frames, time_us, payload))


@pytest.fixture
def recording(tmp_path):
    """Every seventh block comes late, as backfill does."""
    writer = LogWriter(tmp_path / "run")
    settings = {"rate_hz": 100, "frame_bits": 32}
    writer.describe(RunDescription(1, 2, 0, "pattern", settings, START, "UTC", {}, "0"))
    for frame in sorted(range(0, len(FRAMES), 5), key=lambda frame: frame % 35 == 10):
        writer.append(block(Stream.DATA, frame, 5, bytes(20)))
        if frame % 100 == 0:
            sent_ns, received_ns = (round((TRUE_S[frame] + s) * 1e9) for s in (0.9998, 1.0002))
            fields = {"sent_ns": sent_ns, "received_ns": received_ns}
            pair = encode_event(EventCode.CLOCK, **fields, utc_ns=START_NS + received_ns - 10**9)
            writer.append(block(Stream.HOST, frame, 0, pair))
    writer.close(len(FRAMES), "duration")
    return neurorelay.open(tmp_path / "run")


def test_times_follow_a_chip_that_wanders(recording):
    utc, bounds_s = recording.times()
    errors_s = np.abs((utc.astype(np.int64) - START_NS) * 1e-9 - TRUE_S)
    assert errors_s.max() < 42e-6
    assert (errors_s <= bounds_s).all()
    assert len(recording.times(7, 7).utc) == 0


@pytest.mark.filterwarnings("ignore:the NWB file names no subject")
def test_nwb_says_that_no_one_rate_fits_and_has_the_true_times(recording, tmp_path):
    with pytest.warns(neurorelay.NeurorelayWarning, match="no one rate fits"):
        path = export(recording.path, tmp_path / "out.nwb")
    with NWBHDF5IO(path) as file:
        table = file.read().processing["ecephys"]["sample_times"].to_dataframe()
    assert np.abs(np.interp(FRAMES, table["sample"], table["time_s"]) - TRUE_S).max() < 50e-6
