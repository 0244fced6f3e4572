"""What lets a day of small blocks open at once. The times are in benchmarks/long_recording.py."""

import numpy as np

from neurorelay.recording import Recording


def test_small_blocks_fill_files_by_their_number_and_open_by_index(
    write_erec64, tmp_path, monkeypatch
):
    monkeypatch.setattr("neurorelay.recording.writer.MAX_FILE_BLOCKS", 50)
    counts = np.random.default_rng(0).integers(-512, 512, (300, 2))
    folder = write_erec64(tmp_path / "r", counts, block_frames=1)
    scanned = [file.blocks for file in Recording(folder)._log.files]
    assert len(scanned) > 4
    assert all(0 < blocks < 55 for blocks in scanned)
    monkeypatch.setattr("neurorelay.recording.log._SMALL_BYTES", 1000)
    recording = Recording(folder)
    assert not any(file.blocks for file in recording._log.files)
    assert np.array_equal(recording.read_counts(), counts)
