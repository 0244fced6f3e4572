"""What users have stored must open, whole, in every later version. Never remake these samples."""

from zlib import crc32

import neurorelay
from neurorelay import Gap
from neurorelay.recording import verify


def test_recording_format_1(fixtures):
    recording = neurorelay.open(fixtures / "recording-v1")
    assert (recording.chip, recording.channel_ids, recording.samples) == (
        "erec64",
        [0, 1, 2, 3],
        1562,
    )
    assert recording.start_time.isoformat() == "2026-12-20T01:45:03.371081+00:00"
    assert recording.gaps == [Gap(31, 33, "slip", False, 0), Gap(93, 1344, "silent", True, 1)]
    assert recording.read(0, 1).tolist() == [[-9.375, -25, -62.5, -3.125]]
    assert crc32(recording.read_counts().astype("<i2").tobytes()) == 4195219673
    assert verify(recording.path).ok


def test_card_format_1(fixtures, tmp_path):
    """The firmware's file, with its allocated tail cut short."""
    assert not neurorelay.offload(fixtures / "card-v1", tmp_path).problems
    recording = neurorelay.open(tmp_path)
    assert (recording.chip, recording.channel_ids) == ("erec64", [0, 1, 2, 3])
    assert (recording.samples, recording.gaps, recording.emulated) == (234, [], True)
    assert (
        recording.start_time.isoformat(timespec="milliseconds") == "2026-12-20T02:38:01.895+00:00"
    )
    assert recording.read(0, 1).tolist() == [[3.125, -3.125, -6.25, 3.125]]
    assert crc32(recording.read_counts().astype("<i2").tobytes()) == 2846427360
    assert verify(tmp_path).ok
