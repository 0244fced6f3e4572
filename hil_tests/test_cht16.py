"""cht16 through the firmware: every sum and sample exact and in its place, on each way out."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.signal import lfilter

import neurorelay
from neurorelay.recording import verify

BOARDS = [
    "emulated",
    pytest.param("emulated:rp2040", marks=[pytest.mark.rp2040, pytest.mark.exhaustive]),
]
WALSH = np.array(sorted(hadamard(64).tolist(), key=lambda row: np.count_nonzero(np.diff(row))))
ROWS = [63, 0, 17, 40, 5, 33, 2, 21]
MIXED = {"mode": "3,12:raw", "rows": ROWS}
RAW, CHT = [3, 12], [channel for channel in range(16) if channel not in (3, 12)]
COUNTS = np.random.default_rng(16).integers(-512, 512, (20_480, 16))


@pytest.fixture
def record(tmp_path):
    def run(address, seconds, settings, counts=COUNTS, card=False, **options):
        np.save(tmp_path / "signal.npy", counts)
        options |= {"signal": tmp_path / "signal.npy", "signal_scale": 4, "ideal": True}
        options |= {"signal_rate": settings.get("rate_hz", 20_000), "speed": "max"}
        with neurorelay.connect(address, chip="cht16", settings=settings, **options) as board:
            recording = board.record(tmp_path / "run", seconds, card=card)
        assert verify(recording.path).problems == []
        return recording

    return run


@pytest.fixture(scope="module")
def slow_counts():
    x = lfilter([1], [1, -1.9, 0.91], np.random.default_rng(3).standard_normal(20_480))
    return np.rint(x / np.abs(x).max() * 500)


@pytest.fixture(scope="module")
def model(slow_counts, tmp_path_factory):
    path = tmp_path_factory.mktemp("training") / "signal.npy"
    np.save(path, slow_counts)
    return neurorelay.train_waveform(path, chip="cht16", signal_rate=20_000, signal_scale=4)


def check_mixed(recording, samples):
    assert (recording.samples, recording.gaps) == (samples, [])
    sums = np.einsum("wsc,rs->wcr", COUNTS[:samples, CHT].reshape(-1, 64, 14), WALSH[ROWS])
    waveform = np.einsum("wcr,rs->wsc", sums, WALSH[ROWS]).reshape(-1, 14) / 64
    assert recording.recovered_channel_ids == CHT
    assert np.array_equal(recording.read_measurements().values, sums)
    assert np.array_equal(recording.read(channels=CHT), 4 * waveform)
    assert np.array_equal(recording.read(channels=RAW), 4 * COUNTS[:samples, RAW])


@pytest.mark.rp2040
@pytest.mark.slow
def test_all_raw_at_3_2_megabits_is_exact(record):
    recording = record("emulated:rp2040", 0.8, {"mode": "raw"})
    assert (recording.recovered, recording.gaps) == (False, [])
    assert np.array_equal(recording.read(), 4 * COUNTS[:16_000])


@pytest.mark.rp2040
@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate_hz", "seconds"), [(20_000, 0.32), pytest.param(256, 1.5, marks=pytest.mark.exhaustive)]
)
def test_a_mixed_stream_is_exact(record, rate_hz, seconds):
    recording = record("emulated:rp2040", seconds, MIXED | {"rate_hz": rate_hz})
    assert recording.rate_hz == rate_hz
    check_mixed(recording, round(rate_hz * seconds))


@pytest.mark.parametrize(
    ("rate_hz", "seconds"), [(2000, 3.2), pytest.param(256, 4, marks=pytest.mark.slow)]
)
def test_sixteen_channels_fit_the_radio_at_low_rates(record, rate_hz, seconds):
    check_mixed(
        record("emulated:ble", seconds, MIXED | {"rate_hz": rate_hz}), round(rate_hz * seconds)
    )


def test_a_stream_too_fast_for_the_radio_is_refused_with_what_fits(record):
    with pytest.raises(neurorelay.SettingError, match="--set channels=0-"):
        record("emulated:ble", 1, {})


@pytest.mark.parametrize("address", BOARDS)
def test_a_card_alone_gives_the_same_learned_waveform(
    record, tmp_path, model, slow_counts, address
):
    image = tmp_path / "card.img"
    live = record(
        address, 0.32, {"mode": "3:raw"}, slow_counts, True, model=model, card_image=image
    )
    neurorelay.offload(image, tmp_path / "alone")
    alone = neurorelay.open(tmp_path / "alone")
    assert (alone.model.digest, alone.gaps) == (model.digest, [])
    assert np.array_equal(alone.read(), live.read())
    assert np.array_equal(alone.read()[:, 3], 4 * slow_counts[:6400])
    inverse_error = slow_counts.reshape(-1, 8).var(axis=1).mean()
    assert np.var(alone.read()[:, 0] / 4 - slow_counts[:6400]) < inverse_error / 4


def test_a_slip_spoils_only_its_neighbours_and_reads_agree_however_cut(
    record, model, slow_counts, tmp_path
):
    whole = record("emulated", 0.96, {}, slow_counts, model=model).read()
    (tmp_path / "run").rename(tmp_path / "whole")
    recording = record("emulated", 0.96, {}, slow_counts, model=model, faults="slip@409ms,edges=-1")
    [gap], uv = recording.gaps, recording.read()
    changed = np.flatnonzero((uv != whole).any(axis=1))
    assert np.flatnonzero(np.isnan(uv).any(axis=1)).tolist() == list(range(gap.start, gap.stop))
    assert gap.start - 64 <= changed[0] < changed[-1] < gap.stop + 64
    cuts = [0, 1, 63, 100, gap.start - 1, gap.stop + 7, 16_385, recording.samples]
    pieces = [recording.read(start, stop) for start, stop in pairwise(cuts)]
    assert np.array_equal(np.concatenate(pieces), uv, equal_nan=True)
