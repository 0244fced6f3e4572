import struct
import wave

import edfio
import numpy as np
import pytest
from scipy.io import wavfile

from neurorelay._errors import NeurorelayWarning, SettingError
from neurorelay.signals import load_signal
from neurorelay.signals.text import read_text

X = np.array([[1.5, -20.25], [-3, 40.5], [1200.5, 6], [7.75, -8], [2, 9.5]])


def table(head="time (s),Fz (µV),Cz (µV)\n", row="{t},{a},{b}\n"):
    rows = (row.format(i=i, t=i / 250, ms=4 * i, a=a, b=b) for i, (a, b) in enumerate(X))
    return head + "".join(rows)


def noted(signal, text):
    return any(text in note for note in signal.notes)


@pytest.fixture
def load_text(tmp_path):
    def load(text, encoding="utf-8", **options):
        (tmp_path / "x.CSV").write_bytes(text.encode(encoding))
        return load_signal(tmp_path / "x.CSV", **options)

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_text_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "x").write_bytes("Zoë\r\n5 µV\rend\n".encode(encoding))
    assert read_text(tmp_path / "x") == "Zoë\n5 µV\nend\n"


def test_a_code_page_is_never_guessed_silently(tmp_path, load_text):
    (tmp_path / "x").write_bytes("Zoë".encode("cp1252"))
    with pytest.warns(NeurorelayWarning, match="Windows-1252"):
        assert read_text(tmp_path / "x") == "Zoë"
    assert noted(load_text(table(), "cp1252"), "Windows-1252")


TABLES = {
    "clean": table(),
    "german": table().replace(",", ";").replace(".", ","),
    "tabs": table().replace(",", "\t"),
    "spaces": table().replace(",", "  "),
    "spaces and decimal commas": table().replace(",", " ").replace(".", ","),
    "quoted and grouped": table(row='"{t}","{a:,}","{b}"\n'),
    "title": "Rat 7, day 2\nGain,1000\n\n" + table() + "End of export\n",
    "comments": "# rig 2\n" + table("# time (s),Fz,Cz\n") + "# 1,2,3\n",
    "empty rows": table(row="{t},{a},{b},\n,,,\n\n"),
    "units row": table("Time,Fz,Cz\nms,uV,uV\n", "{ms},{a},{b}\n"),
    "units row of dashes": table("t,Fz (mV),Cz\ns,-,-\n----,----,----\n", "{t},{a}e-3,{b}\n"),
    "capitals": table("TIME_MS,Fz_UV,Cz [UV]\n", "{ms},{a},{b}\n"),
    "mV and V": table("t,Fz in mV,Cz/V\n", "{t},{a}e-3,{b}e-6\n"),
    "index": table(",time,Fz,Cz\n", "{i},{t},{a},{b}\n"),
    "time last": table("Fz,Cz,time\n", "{a},{b},{t}\n"),
    "clock": table("stamp,Fz,Cz\n", "2024-05-01 10:00:0{t:.3f},{a},{b}\n"),
    "words": table("time,Fz,state,Cz\n", "{t},{a},awake,{b}\n"),
    "cut short": table() + "0.02,3",
    "transposed": "time,0,.004,.008,.012,.016\nFz,1.5,-3,1200.5,7.75,2\nCz,-20.25,40.5,6,-8,9.5",
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_reads_the_same_however_it_was_saved(load_text, form):
    signal = load_text(TABLES[form])
    np.testing.assert_allclose(signal.samples_uv, X, rtol=1e-6)
    assert (signal.rate_hz, signal.labels) == (250, ("Fz", "Cz"))


@pytest.mark.parametrize(
    "text",
    [
        table("", "{a},{b}\n"),
        table("", "{t},{a},{b}\n"),
        table("", "{i} {a} {b}\n"),
        table("0,1\n", "{a},{b}\n"),
        table(",0,1\n", "{i},{a},{b}\n"),
        table("T,EEG_s\n", "{a},{b}\n"),
    ],
)
def test_a_bare_table_and_the_options(load_text, text):
    signal = load_text(text, rate_hz=100, uv_per_unit=2)
    np.testing.assert_array_equal(signal.samples_uv, 2 * X)
    assert signal.rate_hz == 100


def test_one_column_with_decimal_commas(load_text):
    assert load_text("EEG\n1,5\n-2,25\n3,5", rate_hz=1).samples_uv.T.tolist() == [[1.5, -2.25, 3.5]]


@pytest.mark.parametrize("rate_hz", [173.61, 256, 1562.5, 30_000])
def test_rounded_time_stamps_give_the_true_rate(load_text, rate_hz):
    text = "time,x\n" + "".join(f"{i / rate_hz:.5f},{i % 7}\n" for i in range(3000))
    assert load_text(text).rate_hz == rate_hz


def test_missing_values_are_bridged_and_a_dead_channel_keeps_its_place(load_text):
    signal = load_text("a,b,c\n1,NaN,8\n,NaN,inf\n3,NaN,4\n9,NaN,1\n", rate_hz=1)
    assert signal.samples_uv.T.tolist() == [[1, 2, 3, 9], [0, 0, 0, 0], [8, 6, 4, 1]]
    assert noted(signal, "6 empty, NaN or infinite")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("", "{a},{b}\n"), "--signal-rate"),
        (table("time,a,b\n", "{ms},{a},{b}\n"), "without a unit.*--signal-rate"),
        (table().replace("0.016", "0.02"), "uneven at line 6.*--signal-rate"),
        (table().replace("40.5", "4o.5"), "line 3: '4o.5'"),
        (table().replace("-20.25", "x"), "line 2: 'x'"),
        (table().replace("-8.0", "x") + "0.02,1,1", "line 5: 'x'"),
        (table().replace(",40.5", ""), "line 3 has 2 cells"),
        (table().replace("40.5", "40,5"), "line 3 has 4 cells"),
        (table().replace("40.5", "1e99"), "beyond any voltage"),
        ("1.5,(2.5)\n3.5,4\n5,6\n7,8\n", r"line 1: '\(2.5"),
        (table(row="{t},{a} mV,{b}\n"), "line 2: '1.5 mV'"),
        ("3,5\n7,25\n1,5\n", "two columns or one"),
        ("a;b\n1,234;5\n7;8\n9;3\n", "line 2.*decimals or thousands"),
        ("a,b\n", "no columns of numbers"),
        ("", "empty"),
        ("\0\1\2\0\0\0", "not text"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused(load_text, text, message):
    with pytest.raises(SettingError, match=message):
        load_text(text)


@pytest.mark.parametrize("options", [{"rate_hz": 0}, {"rate_hz": np.nan}, {"uv_per_unit": 0}])
def test_bad_options_are_named(load_text, options):
    with pytest.raises(SettingError, match="--signal-"):
        load_text(table(), **options)


@pytest.mark.parametrize("array", [X, X.T, X.astype(">f4")[None]])
def test_npy_either_way_round(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    signal = load_signal(tmp_path / "x.npy", 100)
    np.testing.assert_array_equal(signal.samples_uv, X)
    assert noted(signal, "--signal-scale")


@pytest.mark.parametrize("array", [X.astype(object), X * 1j, np.ones((2, 2, 2)), X[:0]])
def test_npy_must_be_a_table_of_real_numbers(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(SettingError, match=r"numbers|no samples"):
        load_signal(tmp_path / "x.npy", 100)


def write_wav(path, width):
    top = 2 ** (8 * width - 1)
    counts = [[1, -1], [-top, top - 1], [0, 100]]
    values = np.ravel(counts) + 128 * (width == 1)
    with wave.open(str(path), "wb") as file:
        file.setparams((2, width, 8000, 0, "NONE", ""))
        file.writeframes(b"".join(struct.pack("<i", value)[:width] for value in values))
    return np.float32(counts)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_a_wav_unit_is_one_count_at_its_own_depth(tmp_path, width):
    path = tmp_path / "x.wav"
    counts = write_wav(path, width)
    signal = load_signal(path, uv_per_unit=0.5)
    np.testing.assert_array_equal(signal.samples_uv, counts / 2)
    assert (signal.rate_hz, signal.notes) == (8000, ())
    path.write_bytes(path.read_bytes()[:-1])
    signal = load_signal(path, uv_per_unit=1)
    np.testing.assert_array_equal(signal.samples_uv, counts[:2])
    assert noted(signal, "cut short")


def test_a_float_wav_loads_with_a_doubt_about_its_scale(tmp_path):
    wavfile.write(tmp_path / "x.wav", 8000, np.float32([0.5, -0.25, 1]))
    signal = load_signal(tmp_path / "x.wav")
    assert signal.samples_uv.T.tolist() == [[0.5, -0.25, 1]]
    assert noted(signal, "implausibly small")


def write_brainvision(folder, orientation="MULTIPLEXED"):
    counts = (4 * X).astype("<i2")
    (counts if orientation == "MULTIPLEXED" else counts.T).tofile(folder / "x.eeg")
    (folder / "x.vhdr").write_text(
        f"[Common Infos]\nDataFile=X.EEG\nDataOrientation={orientation}\nNumberOfChannels=2\n"
        "SamplingInterval=4000\n[Binary Infos]\nBinaryFormat=INT_16\n"
        "[Channel Infos]\nCh1=F\\1z,,0.25\nCh2=Cz,,0.00025,mV\n[Comment]\nCh1=free text\n"
    )


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
def test_brainvision(tmp_path, orientation):
    write_brainvision(tmp_path, orientation)
    signal = load_signal(tmp_path / "x.eeg")
    np.testing.assert_allclose(signal.samples_uv, X)
    assert (signal.rate_hz, signal.labels, signal.notes) == (250, ("F,z", "Cz"), ())
    (tmp_path / "x.eeg").unlink()
    with pytest.raises(SettingError, match=r"put X\.EEG beside"):
        load_signal(tmp_path / "x.vhdr")


def write_edf(path):
    channels = [(X[:, 0] / 1000, "mV"), (X[:, 0], "degC"), (X[:, 1], "uV")]
    signals = [edfio.EdfSignal(x, 1, label=u, physical_dimension=u) for x, u in channels]
    edfio.Edf(signals).write(path)


def test_edf_units_and_a_cut_record(tmp_path):
    path = tmp_path / "x.edf"
    write_edf(path)
    path.write_bytes(path.read_bytes().replace(b"uV", b"\xb5V")[:-1])
    signal = load_signal(path)
    np.testing.assert_allclose(signal.samples_uv, X[:4], atol=0.02)
    assert signal.labels == ("mV", "µV")
    assert noted(signal, "degC")
    assert noted(signal, "truncated")


@pytest.mark.parametrize("name", ["x.edf", "x.wav", "x.npy", "x.vhdr", "x.csv"])
def test_a_damaged_file_loads_or_gets_one_line(tmp_path, name):
    write_edf(tmp_path / "x.edf")
    write_wav(tmp_path / "x.wav", 3)
    write_brainvision(tmp_path)
    np.save(tmp_path / "x.npy", X)
    (tmp_path / "x.csv").write_bytes(table().encode())
    raw = (tmp_path / name).read_bytes()
    rng = np.random.default_rng(0)
    errors = []
    for at in rng.permutation(len(raw))[:150]:
        for damaged in (raw[:at], raw[:at] + bytes([rng.choice([*b"\0\n-,9x"])]) + raw[at + 1 :]):
            (tmp_path / name).write_bytes(damaged)
            try:
                samples = load_signal(tmp_path / name, 250).samples_uv
            except SettingError as error:
                errors.append(str(error))
            else:
                assert samples.size
                assert np.isfinite(samples).all()
    assert errors
    assert all(name in error and "\n" not in error for error in errors)


def test_a_repeated_label_keeps_both_channels_in_order(shared_recordings):
    path = shared_recordings / "eeg" / "chb01_03_Seizure.edf"
    signal = load_signal(path)
    assert (signal.rate_hz, signal.notes, signal.labels.count("T8-P8")) == (256, (), 2)
    expected = np.float32([channel.data for channel in edfio.read_edf(path).signals])
    np.testing.assert_array_equal(signal.samples_uv, expected.T)


@pytest.mark.parametrize(
    ("pattern", "shape", "rate_hz", "note"),
    [
        ("formats/mixed_rates.edf", (30_000, 3), 100, "EMG submental"),
        ("formats/biosemi.bdf", (3072, 138), 512, "Status"),
        ("formats/utf8_annotations.edf", (89_344, 1), 128, ""),
        ("ecog/*.vmrk", (19_001, 10), 1000, "implausibly large"),
        ("spikes/starling_1.wav", (265_600, 1), 20_000, "--signal-scale"),
    ],
)
def test_public_recordings(shared_recordings, pattern, shape, rate_hz, note):
    signal = load_signal(next(shared_recordings.glob(pattern)))
    assert (signal.samples_uv.shape, signal.rate_hz) == (shape, rate_hz)
    assert noted(signal, note) if note else not signal.notes
