"""The compressing chips' way through firmware and host: models, durations, power and the card."""

import json

import numpy as np
import pytest

import neurorelay
from neurorelay import _card
from neurorelay._offload.sources import open_source
from neurorelay.chips import chip_type
from neurorelay.emulator.options import Options
from neurorelay.recording import verify

pytestmark = pytest.mark.filterwarnings("error::neurorelay.NeurorelayWarning")
NOISE = np.random.default_rng(9).standard_normal(60_015)
COUNTS = np.rint(25 * np.convolve(NOISE, np.ones(16), "valid")).astype(np.int16)[:, None]
SETTINGS = {"channels": "0-1"}


@pytest.fixture
def signal(tmp_path):
    np.save(tmp_path / "signal.npy", 4.0 * COUNTS)
    return tmp_path / "signal.npy"


@pytest.fixture(scope="module")
def model():
    return chip_type("cs16")(SETTINGS).train([COUNTS], [0, 0])


@pytest.fixture
def connect(signal, model):
    def make(*faults, address="emulated", chip="cs16", **options):
        played = {"signal": signal, "signal_rate": 20_000, "signal_scale": 1, "ideal": True}
        chosen = {"settings": SETTINGS, "model": model if chip == "cs16" else None, "speed": "max"}
        return neurorelay.connect(address, chip=chip, faults=faults, **played | chosen | options)

    return make


def assert_measures_the_signal(recording):
    """Each window that came is the model's matrix times the signal at that very place."""
    found = recording.read_measurements()
    windows = COUNTS[: len(found.values) * 128].reshape(-1, 128).astype(int)
    expected = windows @ recording.model.arrays["matrix"].T
    assert found.present[-1]
    assert np.array_equal(found.values[found.present, 1], expected[found.present])


@pytest.mark.slow
def test_record_raw_train_and_record_with_the_model(cli, signal, tmp_path):
    played = ["--signal", signal, "--signal-rate", 20_000, "--signal-scale", 1, "--ideal"]
    record = ["--board", "emulated", "--chip", "cs16", "--speed", "max", *played]
    raw = ["--set", "ratio=1", "--set", "channels=0-1", "--fault", "silent@0.3s,for=50ms"]
    cli.ok("record", "raw", *record, *raw, "--duration", "1s")
    train = ["--chip", "cs16", "--set", "ratio=4", "--set", "channels=0-1", "--signal"]
    facts = json.loads(cli.ok("train", "waveform", "model", *train, "raw", "--json").stdout)
    assert facts["trained_samples"] < 10_000
    assert "never overwritten" in cli.error("train", "waveform", "model", *train, "raw")
    cli.ok("record", "run", *record, "--model", "model", "--duration", "0.5003s")
    recording = neurorelay.open(tmp_path / "run")
    assert (recording.samples, recording.channels, recording.settings["ratio"]) == (10_006, 2, 4)
    truth = 4.0 * COUNTS[:10_006]
    sndr_db = 10 * np.log10(truth.var() / np.mean((recording.read() - truth) ** 2))
    assert sndr_db == pytest.approx(facts["sndr_db"], abs=1)
    assert "recovered waveform" in cli.error("train", "waveform", "again", *train, "run")
    assert "ratio=4, not ratio=8" in cli.error(
        "record", "other", *record, "--model", "model", "--set", "ratio=8"
    )


@pytest.mark.parametrize("chip", ["cs16", "cht16"])
def test_events_and_times_are_to_the_sample(connect, tmp_path, chip):
    seen = []
    with connect("pulse@0.200125s,for=5ms", chip=chip) as board:
        recording = board.record(tmp_path / "run", "0.4001s", progress=seen.append)
        chunks = list(board.stream("0.4001s"))
    assert [event.sample for event in recording.events] == [4002, 4102]
    assert (recording.samples, seen[-1].duration_s) == (8002, 0.4001)
    steps_ns = np.diff(recording.times().utc).astype(int)
    assert np.abs(steps_ns - 50_000).max() < 500
    assert np.array_equal(np.concatenate([chunk.samples_uv for chunk in chunks]), recording.read())


def test_after_a_loss_of_power_the_chip_is_set_up_again(connect, tmp_path):
    seen = []
    with connect("chip-power@0.3s,for=200ms", "silent@2s,for=300ms") as board:
        recording = board.record(tmp_path / "run", "2.5s", progress=seen.append)
    power, silence = recording.gaps
    assert (power.cause, power.estimated, silence.cause) == ("power", True, "silent")
    assert power.start <= 6000 < 10_000 <= power.stop
    assert seen[-1].lost_samples == recording.lost_samples
    assert_measures_the_signal(recording)
    assert verify(recording.path).ok


def test_the_board_does_that_itself_and_its_card_opens_alone(connect, tmp_path, model):
    image = tmp_path / "card.img"
    with connect("chip-power@0.3s,for=200ms", card_image=image) as board:
        live = board.record(tmp_path / "live", "1.5001s", card=True)
    with open_source(str(image), False) as source:
        [content] = [bytearray(file.read(0, file.size)) for file in source.files]
    content[4096:4608] = bytes(512)  # in the first copy of the model
    (tmp_path / "00000001.NRL").write_bytes(content)
    neurorelay.offload(tmp_path / "00000001.NRL", tmp_path / "card")
    card = neurorelay.open(tmp_path / "card")
    assert (card.samples, card.model.digest) == (30_002, model.digest)
    assert [gap.cause for gap in card.gaps] == ["power"]
    assert np.array_equal(card.read(), live.read(), equal_nan=True)
    assert_measures_the_signal(card)


@pytest.mark.slow
@pytest.mark.parametrize("card", [False, True])
def test_the_model_is_loaded_again_after_a_reset(connect, tmp_path, card):
    with connect("reset@0.5s", "chip-power@0.5s,for=50ms") as board:
        recording = board.record(tmp_path / "run", "2.5s", card=card)
    [gap] = recording.gaps
    assert (gap.cause, recording.samples) == ("reset", 50_000)
    made = COUNTS[: 468 * 128].reshape(-1, 128).astype(int) @ recording.model.arrays["matrix"].T
    assert recording.read_measurements().values[-1, 0].tolist() in made.tolist()


@pytest.mark.slow
def test_a_recording_is_resumed_with_its_model_alone(cli, tmp_path, model, until):
    model.save(tmp_path / "model")
    address, run = cli.emulate("--chip", "cs16", "--ideal"), tmp_path / "run"
    chosen = ["--board", address, "--chip", "cs16", "--set", "channels=0-1", "--model", "model"]
    recorder = cli.start("record", run, *chosen, "--duration", "4.0001s")
    until(
        lambda: sum(file.stat().st_size for file in run.glob("*.nrl")) > len(model.to_json()) + 9000
    )
    recorder.kill()
    recorder.wait()

    def resume(model):
        with neurorelay.connect(address, chip="cs16", settings=SETTINGS, model=model) as board:
            return board.record(run, resume=True)

    with pytest.raises(neurorelay.SettingError, match="another --model"):
        resume(None)
    recording = resume(model)
    assert (recording.samples, len(recording.read())) == (80_002, 80_002)
    assert recording.read_measurements().present[-1]


@pytest.mark.slow
def test_a_board_with_no_host_loads_the_model_and_revives_its_chip(
    switchable, tmp_path, signal, model, until
):
    image, faults = tmp_path / "card.img", ("chip-power@0.3s,for=200ms",)
    options = Options("cs16", str(signal), 20_000, 1, True, "max", faults, card=str(image))
    address, powered = switchable(options)
    with powered(), neurorelay.connect(address, chip="cs16", model=model) as connected:
        connected.autostart("1.5001s")
    with powered(), _card.open_session(address) as session:
        until(lambda: _card.card_status(session).state != "logging")
    neurorelay.offload(image, tmp_path / "card")
    recording = neurorelay.open(tmp_path / "card")
    assert (recording.samples, [gap.cause for gap in recording.gaps]) == (30_002, ["power"])
    assert_measures_the_signal(recording)


@pytest.mark.slow
@pytest.mark.parametrize("chip", ["cs16", "cht16"])
def test_what_fits_goes_whole_over_ble(connect, tmp_path, chip):
    with connect(address="emulated:ble", chip=chip, speed=1) as board:
        recording = board.record(tmp_path / "run", "0.5s")
    assert (recording.samples, recording.gaps, recording.preview) == (10_000, [], None)
