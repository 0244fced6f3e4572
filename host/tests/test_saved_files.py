"""Files as people save them: MAT, NWB and RHD signals, annotations, electrode maps, settings.

test_signal_files.py has the signals in tables, EDF, WAV, NPY and BrainVision.
"""

import struct
import unicodedata
import warnings

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import neurorelay
from neurorelay import NeurorelayWarning, SettingError
from neurorelay.recording.config import load_config
from neurorelay.recording.export import export
from neurorelay.signals import load_signal
from neurorelay.signals.annotations import read_sidecar, sidecar
from neurorelay.signals.long_file import open_long

X = np.array([[1.5, -20.25], [-3, 40.5], [1200.5, 6], [7.75, -8], [2, 9.5]])
T = np.arange(5) / 250
NAMES = np.array(["Fz", "Cz"], object)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "données de Zoë").mkdir()
    return tmp_path / "données de Zoë"


def noted(signal, text):
    return any(text in note for note in signal.notes)


def save_v73(path, variables):
    """As MATLAB lays it out: axes reversed, text as UTF-16 numbers, cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, each in value.items():
                put(node, key, each)
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value]))
            kind = "char"
        elif np.asarray(value).dtype == object:
            cells = [put(file.require_group("#refs#"), name + each, each).ref for each in value]
            node, kind = group.create_dataset(name, data=[cells], dtype=h5py.ref_dtype), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)


MATS = {
    "plain": {"x": X, "Fs": 250, "labels": NAMES},
    "transposed": {"lfp": X.T, "sampling_rate": 250.0, "channels": NAMES, "gain": np.ones(2)},
    "in mV": {"data": X / 1000, "units": "mV", "t": T, "labels": NAMES},
    "time in ms": {"data": X, "time_ms": T * 1000, "labels": NAMES},
    "struct": {"EEG": {"data": X.T, "srate": 250, "times": T * 1000, "label": NAMES}, "fs": 9},
}


@pytest.mark.parametrize("save", [savemat, save_v73])
@pytest.mark.parametrize("form", MATS)
def test_mat(folder, save, form):
    save(folder / "x.MAT", MATS[form])
    signal = load_signal(folder / "x.MAT")
    np.testing.assert_allclose(signal.samples_uv, X, rtol=1e-6)
    assert (signal.rate_hz, signal.labels) == (250, ("Fz", "Cz"))


@pytest.mark.parametrize("save", [savemat, save_v73])
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": X, "b": X, "fs": 250}, "any of a, b may be"),
        ({"fs": 250}, "no array of samples"),
        ({"data": X}, "--signal-rate"),
        ({"data": X, "fs": 250, "sr": 500}, "different rates"),
        ({"data": X, "t": [0, 1, 2, 4, 5]}, "uneven at sample 3"),
        ({"data": np.ones((2, 3, 4)), "fs": 1}, r"shape \(2, 3, 4\)"),
    ],
)
def test_a_mat_file_that_leaves_a_doubt_is_refused(folder, save, variables, message):
    save(folder / "x.mat", variables)
    with pytest.raises(SettingError, match=message):
        load_signal(folder / "x.mat")


def test_an_arrays_time_column_is_pointed_out(folder):
    np.save(folder / "x.npy", np.column_stack([T, X]))
    assert noted(load_signal(folder / "x.npy", 250), "ch0 rises like a time or an index")


def test_a_tables_repeated_labels_and_other_units(folder):
    rows = "".join(f"{t},{a},37.{n},{b}\n" for n, (t, a, b) in enumerate(np.column_stack([T, X])))
    (folder / "x.csv").write_text("time,EEG,Temp (°C),EEG\n" + rows, "utf-8")
    signal = load_signal(folder / "x.csv")
    np.testing.assert_array_equal(signal.samples_uv, X)
    assert signal.labels == ("EEG", "EEG")
    assert noted(signal, "not in volts: Temp")


def test_training_names_the_channels_that_it_leaves_out(shared_recordings):
    with pytest.warns(NeurorelayWarning, match="another rate: .*EMG submental"):
        open_long(shared_recordings / "formats" / "mixed_rates.edf", None, None)


def write_nwb(path, data, **options):
    from datetime import UTC, datetime

    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.ecephys import ElectricalSeries

    nwb = NWBFile("x", "x", datetime.now(UTC))
    group = nwb.create_electrode_group("g", "x", "x", nwb.create_device("d"))
    for number in (4, 5, 6):
        nwb.add_electrode(id=number, group=group, location="x")
    for name in ("a", "b"):
        rows = nwb.create_electrode_table_region([2, 0], "x")
        nwb.add_acquisition(ElectricalSeries(name=name, data=data, electrodes=rows, **options))
    with NWBHDF5IO(path, "w") as writer:
        writer.write(nwb)


@pytest.mark.filterwarnings("ignore:.*transposed", "ignore:.*timestamps")
def test_nwb_with_each_of_its_scales_and_transposed(folder):
    stored = ((X - 100) / [0.25, 0.125]).astype(np.int16).T
    scales = {"conversion": 0.25e-6, "channel_conversion": [1.0, 0.5], "offset": 100e-6}
    write_nwb(folder / "x.nwb", stored, rate=250.0, **scales)
    signal = load_signal(folder / "x.nwb")
    np.testing.assert_allclose(signal.samples_uv, X, atol=1e-4)
    assert (signal.rate_hz, signal.labels) == (250, ("ch6", "ch4"))
    assert noted(signal, "acquisition/a is taken as the signal, and not acquisition/b")
    with h5py.File(folder / "x.nwb", "r+") as file:
        del file["acquisition/a/starting_time"]
        file["acquisition/a/timestamps"] = 7 + T * 2
    assert load_signal(folder / "x.nwb").rate_hz == 125


@pytest.mark.filterwarnings("ignore::neurorelay.NeurorelayWarning")
def test_an_export_plays_back(fixtures, folder):
    recording = neurorelay.open(fixtures / "recording-v1")
    signal = load_signal(export(recording.path, folder / "x.nwb"))
    np.testing.assert_allclose(signal.samples_uv, np.nan_to_num(recording.read()), rtol=1e-6)
    assert noted(signal, "invalid_times (2 of them)")


def write_rhd(path, version, layout="blocks", jump=0):
    """Two amplifiers among every other kind of channel. Returns their microvolts."""

    def text(words):
        return struct.pack("<I", 2 * len(words) or 0xFFFF_FFFF) + words.encode("utf-16-le")

    kinds = [(0, 1), (0, 0), (0, 1)]  # and whether each is enabled
    kinds += [(1, 1), (2, 1), (3, 1), (4, 1), (4, 1), (5, 1)] * (layout == "blocks")
    thermometers = int(version == (1, 2))
    raw = struct.pack("<Ihhfh6fh2f", 0xC6912702, *version, 20_000, 1, *range(6), 1, 0, 0)
    raw += text("note é") + text("") + text("")
    raw += struct.pack("<h", thermometers) * (version >= (1, 1)) + bytes(2) * (version >= (1, 3))
    raw += text("Hardware") * (version >= (2, 0)) + struct.pack("<h", 2)
    raw += text("Port B") + text("B") + struct.pack("<3h", 0, 32, 32)
    raw += text("Port A") + text("A") + struct.pack("<3h", 1, len(kinds), 3)
    for n, kind in enumerate(kinds):
        raw += text(f"A-{n:03}") + text(f"é{n}") + struct.pack("<10h2f", n, n, *kind, *[0] * 8)
    block, random = 128 if version >= (2, 0) else 60, np.random.default_rng(0)
    counts = random.integers(-32768, 32768, (3 * block, 2)).astype("<i2")
    stamps = np.arange(3 * block, dtype="<i4")
    stamps[block:] += jump
    if layout == "blocks":
        for rows in np.arange(3 * block).reshape(3, -1):
            raw += (
                stamps[rows].tobytes() + (counts[rows].T + np.int32(32768)).astype("<u2").tobytes()
            )
            raw += random.bytes(2 * (block // 4 + 1 + thermometers + 3 * block))
    elif layout == "a file a signal":
        counts.tofile(path.with_name("amplifier.dat"))
    elif layout == "a file a channel":
        for name, column in zip(("amp-A-000.dat", "amp-A-002.dat"), counts.T, strict=True):
            column.tofile(path.with_name(name))
    stamps.tofile(path.with_name("time.dat"))
    path.write_bytes(raw)
    return counts * 0.195


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "layout"),
    [
        *((version, "blocks") for version in [(1, 0), (1, 2), (1, 5), (2, 0), (3, 3)]),
        ((3, 3), "a file a signal"),
        ((3, 3), "a file a channel"),
    ],
)
def test_rhd_reads_as_neo_reads_it(folder, version, layout):
    from neo.rawio.intanrawio import IntanRawIO

    path = folder / ("x.rhd" if layout == "blocks" else "info.rhd")
    uv = write_rhd(path, version, layout)
    signal = load_signal(path)
    np.testing.assert_allclose(signal.samples_uv, uv, rtol=1e-6)
    assert (signal.rate_hz, signal.labels) == (20_000, ("é0", "é2"))
    assert noted(signal, "50 Hz notch") == (version < (3, 0))
    assert noted(signal, "left out, as no amplifier's: é3") == (layout == "blocks")
    if version != (1, 2):  # neo fails on a file with a thermometer
        reader = IntanRawIO(path)
        reader.parse_header()
        counts = reader.get_analogsignal_chunk(stream_index=0)
        theirs = reader.rescale_signal_raw_to_float(counts, "float64", stream_index=0)
        np.testing.assert_allclose(signal.samples_uv, theirs, atol=1e-3)


def test_rhd_that_is_not_whole(folder):
    uv = write_rhd(path := folder / "x.rhd", (3, 0), jump=5)
    path.write_bytes(path.read_bytes()[:-1])
    signal = load_signal(path)
    np.testing.assert_allclose(signal.samples_uv, uv[:256], rtol=1e-6)
    assert noted(signal, "cut short")
    assert noted(signal, "time stamps jump")
    write_rhd(path, (3, 0), "only a header")
    with pytest.raises(SettingError, match=r"put amplifier\.dat"):
        load_signal(path)


@pytest.mark.parametrize("name", ["x.mat", "v73.mat", "x.nwb", "x.rhd"])
def test_a_cut_or_foreign_file_gets_one_line(folder, name):
    savemat(folder / "x.mat", MATS["plain"], do_compression=True)
    save_v73(folder / "v73.mat", MATS["plain"])
    save_v73(folder / "x.nwb", MATS["plain"])
    write_rhd(folder / "x.rhd", (3, 0))
    raw = (folder / name).read_bytes()
    for damaged in (raw[:3], raw[:100], raw[:150], b"time,x\n" * 99, raw * (name == "x.nwb")):
        (folder / name).write_bytes(damaged)
        with pytest.raises(SettingError, match=rf"^.*{name}: .*; .*$"):
            load_signal(folder / name)


def each_line(change):
    return lambda text: "".join(change(n, line) + "\n" for n, line in enumerate(text.splitlines()))


FORMS = {
    "clean": str,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "accents apart": lambda text: unicodedata.normalize("NFD", text),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "quoted": each_line(lambda n, line: '"' + line.replace(",", '", "') + '"'),
    "title": lambda text: "Rat 7: start and end of each channel label\nsep=,\n\n" + text,
    "comments": lambda text: f"# {text.splitlines()[0]}\n# rig 2\n{text}# 1,2,3\n",
    "header in a comment": lambda text: f"# {text}",
    "index": each_line(lambda n, line: f"{n - 1 if n else ''},{line}"),
    "empty rows and cells": each_line(lambda n, line: f"{line},,\n,,,\n"),
    "capitals": each_line(lambda n, line: line if n else line.upper()),
    "other order": each_line(lambda n, line: ",".join(line.split(",")[::-1])),
}
ANNOTATIONS = "onset,duration,label\n5.5,4,crise_é\n1200,0.25,crise_é\n"
MAP = "channel,label,x,y,impedance,group\n0,é1,0,-12.5,250000,1\n7,B,1500,40,1000000,2\n"
ELECTRODES = {
    "0": {"label": "é1", "position_um": [0, -12.5], "impedance_ohm": 250e3, "group": "1"},
    "7": {"label": "B", "position_um": [1500, 40], "impedance_ohm": 1e6, "group": "2"},
}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def channels_of(path):
    return load_config(path).stored()["electrodes"]["channels"]


@pytest.mark.parametrize("form", FORMS)
def test_annotations_and_maps_read_the_same_however_they_were_saved(folder, form):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read_sidecar(saved(folder / "a.csv", FORMS[form](ANNOTATIONS)))
        channels = channels_of(saved(folder / "map.CSV", FORMS[form](MAP)))
    assert found == [(5.5, 4, "crise_é"), (1200, 0.25, "crise_é")]
    assert channels == ELECTRODES
    assert len(caught) == 2 * (form == "code page")


def test_units_in_the_names_of_columns(folder):
    table = saved(folder / "a.csv", "Start time (ms),end_min\n1500,2\n")
    assert read_sidecar(table) == [(1.5, 118.5, None)]
    assert read_sidecar(saved(table, "start,end\n[ms],min\n1500,2\n")) == [(1.5, 118.5, None)]
    text = "Ch,Name,X [mm],y_µm,Impedance (kΩ),Shank\n0,é1,0,\u221212.5,250,1\n7,B,1.5,40,1e3,2\n"
    assert channels_of(saved(folder / "map.csv", text)) == ELECTRODES


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_sidecar, "onset,duration\n5,5,4\n", "line 2 has 3 cells"),
        (read_sidecar, "onset;duration\n1,234;4\n", "decimals or thousands"),
        (read_sidecar, "onset;duration\n1,5;4\n2.5;4\n", "line 3 has '2.5'"),
        (read_sidecar, "onset (samples),duration\n5,4\n", r"unit of 'onset \(samples\)'"),
        (read_sidecar, "onset,duration\n10:05:00,4\n", "line 2 has '10:05:00'"),
        (read_sidecar, "onset,duration\n,4\n", "line 2 has no start"),
        (read_sidecar, "onset,duration\n#REF!,4\n", "line 2 has no start"),
        (read_sidecar, "onset,Onset,duration\n1,2,4\n", "two columns like"),
        (read_sidecar, 'onset,duration,label\n1,2,"a\n3,4,b\n', "quote is out of place"),
        (load_config, "channel,0,1\nlabel,A,B\n", "begin it with the line channel,label"),
        (load_config, "channel,label\n0,A\n1,A\n", "labels both 0 and 1 'A'"),
        (load_config, "channel,label\n0,A\n0,B\n", "line 3 repeats channel 0"),
        (load_config, "channel,label\n0.5,A\n", "line 2 has no channel"),
        (load_config, "channel,x,y\n0,1,\n", "line 2 has only part of a position"),
        (load_config, "channel label group\n0 1\n", "line 2 has 2 cells"),
        (load_config, "channel,x (in),y\n0,1,2\n", "unit of 'x"),
        (load_config, "channel,label\n", "lists no electrode"),
    ],
)
def test_a_table_that_leaves_a_doubt_is_refused(folder, read, text, message):
    with pytest.raises(SettingError, match=rf"t\.csv.*{message}"):
        read(saved(folder / "t.csv", text))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_sidecar, "onset,duration,label\n5,4,\n", "no label, such as line 2"),
        (read_sidecar, "onset,duration,what\n5,4,sleep\n", "every row is taken as a seizure"),
        (read_sidecar, "onset;duration\n1.250;4\n", "not thousands"),
        (load_config, "channel,label\n1,A\n", "counts from 0"),
        (load_config, "channel,label,depth\n0,A,3\n", "no known column: depth"),
        (load_config, "label,channel\nA,0\n#2,1\n", "line 3 begins with #"),
    ],
)
def test_what_is_assumed_of_a_table_is_said(folder, read, text, message):
    with pytest.warns(NeurorelayWarning, match=message):
        read(saved(folder / "t.csv", text))


def test_annotations_are_found_in_another_case_or_form_of_accent(folder):
    table = saved(folder / unicodedata.normalize("NFD", "ZOË 1.Seizures.CSV"), ANNOTATIONS)
    assert sidecar(folder / "zoë 1.edf").samefile(table)


def test_a_configuration_names_a_map_beside_it_and_keeps_its_rows(folder):
    config = saved(folder / "a.toml", '[electrodes]\nlocation = "CA1"\nchannels = "plan é.csv"')
    with pytest.raises(SettingError, match=r"cannot read .*plan é\.csv"):
        load_config(config)
    saved(folder / "plan é.csv", MAP)
    assert load_config(config).stored()["electrodes"] == {"location": "CA1", "channels": ELECTRODES}
    saved(config, '[boards.a.electrodes]\nchannels = "plan é.csv"')
    assert load_config(config).of_board("a").electrodes.of(7).label == "B"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[settings]\nhighpass_hz = 0,5\n", "line 2.*decimal point"),
        ("chip = \u201cerec64\u201d\n", "straight quotes"),
        ('board = "\\\\.\\COM12"\n', "single quotes"),
        ('chip = "erec64";\n', "remove the semicolon"),
        ('Rat 7, day 2\nchip = "erec64"\n', "line 1.*title"),
        ('[Subject]\nsubject_id = "a"\n', "did you mean 'subject'"),
    ],
)
def test_a_slip_in_a_configuration_is_named(folder, text, message):
    with pytest.raises(SettingError, match=message):
        load_config(saved(folder / "a.toml", text))
