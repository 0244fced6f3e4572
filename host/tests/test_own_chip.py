"""Chip files, overrides and plugins, with no board in the way."""

import dataclasses
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import neurorelay
from neurorelay import NeurorelayWarning, RecordingError, SettingError, plugin
from neurorelay._connection import Connection
from neurorelay.chips import chip_type, named_chip
from neurorelay.chips._own.plugins import warn_of_clash
from neurorelay.chips.base import SpiStep
from neurorelay.chips.specification import FIGURE_NAMES
from neurorelay.recording import LogWriter
from neurorelay.recording.config import load_config
from neurorelay.recording.stored_chip import described_chip
from neurorelay.rig._bench_file import load_bench
from neurorelay.rig.characterisation._result import FIGURES
from neurorelay.signals import synthetic

PAGE = (Path(__file__).parents[2] / "docs" / "own-chip.md").read_text(encoding="utf-8")
LAB8, _, MY_EREC64, _, DUO = re.findall(r"```\w+\n(.*?)```", PAGE, re.S)
IDEAL = plugin.Conditions(lambda hz, channels: synthetic(hz, channels, 0), ideal=True)


@pytest.fixture
def chip_of(tmp_path):
    def load(text):
        (tmp_path / "chip.toml").write_text(text, encoding="utf-8")
        return chip_type(tmp_path / "chip.toml")

    return load


@pytest.fixture
def install(tmp_path, monkeypatch):
    def package(name, chip, source):
        (info := tmp_path / f"{name}-1.0.dist-info").mkdir()
        (info / "METADATA").write_text(f"Name: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[neurorelay.chips]\n{chip} = {name}:Duo\n")
        (tmp_path / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, name, raising=False)

    yield package
    named_chip.cache_clear()


def frame_of(bits):
    digits = [int(bit) for bit in bits.replace(" ", "")]
    return np.packbits(np.array([digits + [0] * (-len(digits) % 32)], np.uint8), axis=1)


def sent_by_emulator(chip, count=3):
    model = chip.emulator(IDEAL)
    *others, last = chip.register_values().items()
    tables = [step[:2] for step in chip.table_steps() if not step.read]
    for name, value in [*others, *tables, last]:
        model.transfer(chip.spi_write(name, value))
    bits = model.frames(0, count)[:, chip.capture.preamble_bits :]
    return np.packbits(np.pad(bits, ((0, 0), (0, -bits.shape[1] % 32))), axis=1)


def test_the_guides_file_gives_what_its_datasheet_says(chip_of):
    chip = chip_of(LAB8)({"gain": 16, "rate_hz": 4000, "channels": "0,6,7"})
    written = [chip.spi_write(*item).hex() for item in chip.register_values().items()]
    assert written == ["0243", "0315", "0105"]
    assert chip.spi_transfers(SpiStep("id", 0xA8, read=True)) == [(b"\x80\0", b"\0\xa8", b"\0\xff")]
    assert (chip.capture.bit_rate_hz, chip.uv_per_count) == (4000 * 136, [0.25] * 3)
    bits = "11111111 100000000000 1111 011111111111 1111" + "0" * 80 + "111111111110 0000"
    assert chip.decode(frame_of(bits)).tolist() == [[-2, 2047, -2048]]
    assert chip.specification.limits["cmrr_db"].low == 60
    assert chip.settings_from("amp", 0x01) == {"gain": 4, "chopping": False}
    with pytest.raises(SettingError, match="gives gain the code 2"):
        chip.settings_from("amp", 0x02)


def test_an_awkward_chip_bit_by_bit(fixtures):
    chip = chip_type(fixtures / "chip-v1.toml")({"channels": "0,3", "rate_hz": 1562.5})
    assert chip.register_values() == {"range": 0x204, "trim": 0x155, "power": 0x012}
    assert f"{int.from_bytes(chip.spi_write('range', 0x204)):016b}" == "01" + "0100" + "0010000001"
    # Channel 0 is the code 1 and channel 3 the code 1026, in turns and from the lowest bit.
    bits = "111 11  10 01 00 00 00 00 00 00 00 00 01  11 11" + "0" * 57
    assert chip.decode(frame_of(bits)).tolist() == [[-1023, 2]]
    assert chip.capture == plugin.Capture(plugin.LineCode.PWM, 175_000, 112, 0xFE6B28, 24)
    assert chip.emulator(IDEAL).transfer(chip.spi_read("status")) == bytes([0b01, 0b01010000])


def test_a_file_can_describe_erec64s_frames(chip_of, fixtures):
    order = [channel + 32 * lane for channel in range(32) for lane in (0, 1)]
    frame = f"channels = 64\nsample_bits = 10\ninterleave = 2\nchannel_order = {order}\n"
    text = re.sub(
        r"header_bits.*twos-complement", f'{frame}coding = "offset-binary', LAB8, flags=re.S
    )
    chip = chip_of(text.replace('"clocked"', '"ddr"'))()
    vectors = json.loads((fixtures / "erec64-v1.json").read_text())["frames"]
    frames = np.array([list(bytes.fromhex(each["hex"])) for each in vectors], np.uint8)
    assert chip.decode(frames).tolist() == [each["counts"] for each in vectors]
    built_in = chip_type("erec64")()
    assert np.array_equal(built_in.decode(sent := sent_by_emulator(chip)), chip.decode(sent))


@pytest.mark.parametrize(
    ("right", "wrong", "told"),
    [
        ("version = 1", "version = 2\nnew = 1", "'version' is 2.*upgrade"),
        ("version = 1", "", "'version' is missing"),
        ('"lab8"', '"erec64"', "'name' is taken"),
        ('"lab8"', '"../x"', "'name' must"),
        ("sample_bits", "sample_bit", "'frame.sample_bit'.*did you mean 'sample_bits'"),
        ("sample_bits = 12", "sample_bits = 24", "'frame.sample_bits'.*16.*padding"),
        ("mode = 1", 'mode = "1"', "'spi.mode' must be a whole number"),
        ('"0 aaaaaaa', '"0 aaaaaa', "'spi.write' has 15 bits"),
        ('"1 aaaaaaa', '"0 aaaaaaa', "'spi.read' looks like a write"),
        ("address = 0x03", "address = 0x02", "'registers.bias.address' is also that of amp"),
        ("address = 0x03", "address = 0x80", "'registers.bias.address' does not fit"),
        ("address = 0x03", "adress = 0x03", "'registers.bias.adress'.*did you mean 'address'"),
        ("value = 0x15", "value = 0x115", "'registers.bias.value'"),
        ("reset = 0xA8", "reset = 0xFF", "'registers.id.reset'"),
        ('"2:1"', '"1:2"', "'registers.control.fields.rate'"),
        ('"2:1"', '"1:0"', "'settings.rate_hz.field' shares bits with start.field"),
        ('"amp.gain"', '"amp.gian"', "'settings.gain.field'.*did you mean 'amp.gain'"),
        ("0b11]", "0b100]", "'settings.gain.codes' needs the code 4"),
        ("[1, 4, 16]", "[0, 4, 16]", "'settings.gain.values'"),
        ("[false, true]", "[false, 1]", "'settings.chopping.values'"),
        ("default = 2000", "default = 3000", "'settings.rate_hz.default'"),
        ("[1000,", "[10.001,", "'settings.rate_hz.values'.*no whole number"),
        ('run" }', 'run", code = 0 }', "'start.code'.*power-on"),
        ('"clocked"', '"spi"', "'stream.line_code' must be 'clocked', 'ddr' or 'pwm'"),
        ('"clocked"', '"pwm"', "'stream.preamble' must"),
        ('"clocked"', '"clocked"\nrate_hz = 1000', "'stream.rate_hz' is also given"),
        ("gain = { field", "GAIN = { field", "'settings.GAIN'.*write gain"),
        ("id = {", "ID = {", "'registers.ID'.*write id"),
        ("[7, 6,", "[7, 7,", "'frame.channel_order'"),
        ("uv_per_count = 4.0", "", "'front_end.uv_per_count' is missing"),
        ("uv_per_count = 4.0", "uv_per_count = nan", "'front_end.uv_per_count'"),
        ("cmrr_db = {", "cmr_db = {", "'specification.cmr_db'.*did you mean 'cmrr_db'"),
        ("[spi]", "[spi", "not valid TOML.*line 5"),
    ],
)
def test_a_mistake_is_named_by_its_key(chip_of, right, wrong, told):
    assert right in LAB8
    with pytest.raises(SettingError, match=f"^[^\n]*chip.toml[^\n]*{told}[^\n]*$"):
        chip_of(LAB8.replace(right, wrong, 1))


def test_spi_has_defaults(chip_of):
    chip = chip_of(re.sub(r"\[spi\].*?\n\n", "", LAB8, count=1, flags=re.S))()
    assert chip.spi_write("bias", 0x15).hex() == "8300000015"


def test_every_figure_can_be_specified():
    assert tuple(FIGURES) == FIGURE_NAMES


def test_an_override_moves_registers_in_driver_and_emulator(chip_of, fixtures):
    chip = chip_of(MY_EREC64)()
    model = chip.emulator(IDEAL)
    assert chip.spi_write("control", 1).hex() == "9000000001"
    model.transfer(bytes.fromhex("8100000001"))  # where control was
    assert (model.output, model.transfer(bytes.fromhex("0200000000"))) == (None, bytes(5))
    model.transfer(bytes.fromhex("9000000001"))
    assert model.output == chip.capture
    with pytest.warns(
        NeurorelayWarning, match="40 00 00 00 00, looks like a write of 0 to enable_a"
    ):
        other = chip_type(fixtures / "chip-override-v1.toml")()
    assert (other.spi_mode, other.spi_write("control", 1).hex()) == (2, "2080000000")
    assert other.emulator(IDEAL).transfer(other.spi_read("id")).hex() == "0080263747"


@pytest.mark.parametrize(
    ("base", "settings", "first_bit", "bits"),
    [
        ("erec64", {}, 0, 20),
        ("bbci64", {"channels": "1-3"}, 40, 18),
        ("cs16", {"channels": "2", "ratio": 1}, 32, 10),
        ("cht16", {}, 0, 16),
        ("pwl64", {"mode": "tracking", "channels": "0-3"}, 0, 8),
    ],
)
def test_an_override_reverses_each_word(chip_of, base, settings, first_bit, bits):
    chip = chip_of(f'version = 1\nbase = "{base}"\nframe.bit_order = "lsb-first"')(settings)
    built_in = chip_type(base)(settings)
    own, usual = sent_by_emulator(chip), sent_by_emulator(built_in)
    step = 2 if base == "erec64" else 1
    word, usual_word = (
        np.unpackbits(each, axis=1)[:, first_bit : first_bit + bits : step] for each in (own, usual)
    )
    assert np.array_equal(word, usual_word[:, ::-1])
    assert not np.array_equal(own, usual)
    assert np.array_equal(chip.decode(own), built_in.decode(usual))
    assert np.array_equal(chip.measurements(own), built_in.measurements(usual))
    assert (checked := chip.check_frames(own)) is None or checked.intact.all()


@pytest.mark.parametrize(
    ("base", "line", "told"),
    [
        ("bbci64", "registers.stim_status.address = 0x20", "'registers.stim_status' is a stim"),
        ("bbci64", "registers.control.address = 0x42", "'registers.control.address'.*stimulation"),
        ("bbci64", "registers.control.address = 0xC2", "'registers.control.address'.*stimulation"),
        ("bbci64", 'spi.bit_order = "lsb-first"', "'spi.bit_order'.*stimulation"),
        ("bbci64", f'spi.write = "11{"a" * 6}{"d" * 32}"', "'spi.write'.*stimulation"),
        ("erec64", "registers.id.address = 2", "'registers.id.address' is also that of enable_a"),
        ("erec64", "registers.contrl.address = 20", "'registers.contrl'.*did you mean 'control'"),
        ("erec65", "", "'base'.*did you mean 'erec64'"),
    ],
)
def test_overrides_that_are_refused(chip_of, base, line, told):
    with pytest.raises(SettingError, match=told):
        chip_of(f'version = 1\nbase = "{base}"\n{line}')


def test_a_chip_with_tissue_need_not_be_a_stimulator(chip_of, install):
    tissue = '    tissue_table = {"wet": nr.Choice((0, 1), default=1)}\n    count_range'
    install("duo_chip", "duo", DUO.replace("    count_range", tissue))
    kind = chip_of('version = 1\nbase = "duo"\nspi.mode = 3\nregisters.control.address = 0x50')
    assert kind().spi_write("control", 1).hex() == "d000000001"


@pytest.mark.parametrize("level", [b"\x00", b"\xff"])
def test_an_empty_socket_is_told_at_any_width_of_id(chip_of, level):
    connection = object.__new__(Connection)
    connection._spi = lambda steps: level * sum(len(step["send"]) for step in steps)
    for kind in chip_of(LAB8), chip_type("rhd2132"), chip_type("erec64"):
        connection.chip = kind()
        with pytest.raises(neurorelay.BoardError, match="no chip answers"):
            connection.identify_chip()


def test_configuration_and_bench_files_look_beside_themselves(chip_of, tmp_path):
    kind = chip_of(LAB8)
    (path := tmp_path / "lab.toml").write_text('version = 1\nchip = "chip.toml"')
    assert chip_type(load_config(path).chip) is chip_type(load_bench(str(path)).chip) is kind
    assert load_config(path).stored()["chip"] == "chip.toml"


def test_pins_decode_to_a_recording_that_outlives_the_file(run_here, fixtures, tmp_path):
    (file := tmp_path / "odd.toml").write_bytes((fixtures / "chip-v1.toml").read_bytes())
    pins, settings = tmp_path / "pins.vcd", {"uv_per_count": 0.5}
    options = "--set", "uv_per_count=0.5", "--ideal", "--duration", "20ms"
    run_here("wire", "export", pins, "--chip", file, *options)
    run_here("wire", "decode", pins, tmp_path / "run", "--chip", file)
    chip = chip_type(file)(settings)
    file.unlink()
    recording = neurorelay.open(tmp_path / "run")
    assert recording.uv_per_count == [0.5] * 6  # from the captured SPI
    assert np.array_equal(recording.read_counts(0, 15), chip.decode(sent_by_emulator(chip, 15)))


def test_broken_and_clashing_plugins_harm_no_other_chip(install, fixtures, tmp_path):
    install("good", "duo", DUO)
    install("crashes", "crash", "import no_such_module")
    install("exits", "exit", "raise SystemExit(3)")
    install("misnamed", "trio", DUO)
    install("unfinished", "half", DUO.replace("def decode", "def decoded"))
    install("wide", "wide", DUO.replace('"duo"', '"wide"').replace("bits=16", "bits=24"))
    install("deep", "deep", DUO.replace('"duo"', '"deep"').replace("32767)", "65535)"))
    install("no_class", "number", "Duo = 2")
    install("usurper", "erec64", "raise SystemExit")
    install("one", "twin", DUO)
    install("two", "twin", DUO)
    install("garbled", "[", "")
    (tmp_path / "garbled-1.0.dist-info" / "entry_points.txt").write_bytes(b"[x]\n\xff\n")
    install("filed", "odd6", f"import pathlib; Duo = pathlib.Path(r'{fixtures / 'chip-v1.toml'}')")
    for chip, told in {
        "crash": "package crashes .*No module named 'no_such_module'",
        "exit": r"package exits .*SystemExit\(3\)",
        "trio": "package misnamed .*it is called 'duo'",
        "half": "package unfinished .*it lacks decode",
        "wide": "package wide .*must fit 16 signed bits",
        "deep": "package deep .*must fit 16 signed bits",
        "number": "package no-class .*neither a subclass",
        "twin": "the packages one and two",
        "dou": "did you mean 'duo'",
    }.items():
        with pytest.raises(SettingError, match=told):
            chip_type(chip)
    assert [chip_type(name)().rate_hz for name in ("duo", "odd6", "erec64")] == [1000, 1000, 1562.5]
    with pytest.warns(NeurorelayWarning, match="usurper offers a chip 'erec64'"):
        warn_of_clash("erec64")


def test_plain_frames_are_read_as_recorded_whatever_the_plugin_becomes(install, fixtures):
    install("duo_chip", "duo", DUO.replace("0.5 / self", "0.7 / self"))
    assert neurorelay.open(fixtures / "recording-plugin-v1").uv_per_count == [0.05, 0.05]


def test_other_frames_need_their_plugin(install, fixtures, tmp_path):
    install("duo_chip", "duo", DUO.replace("def layout", "def no_layout"))
    chip, usual = chip_type("duo")(), neurorelay.open(fixtures / "recording-plugin-v1")._description
    described = dataclasses.replace(usual, own_chip=chip._kept())
    assert type(described_chip(described, None)) is type(chip)
    writer = LogWriter(tmp_path / "run")
    writer.describe(described)
    writer.close(0, "stopped")
    (tmp_path / "duo_chip-1.0.dist-info" / "entry_points.txt").unlink()
    named_chip.cache_clear()
    with pytest.raises(RecordingError, match="only the package duo-chip can decode"):
        neurorelay.open(tmp_path / "run")


def test_a_recording_names_no_file_and_no_place_outside_a_frame(fixtures):
    usual = neurorelay.open(fixtures / "recording-plugin-v1")._description
    by_path = dataclasses.replace(usual, chip=str(fixtures / "chip-v1.toml"), own_chip=None)
    with pytest.raises(SettingError, match="there is no chip"):
        described_chip(by_path, None)
    own = usual.own_chip | {"frames": usual.own_chip["frames"] | {"first_bits": [0, 17]}}
    with pytest.raises(SettingError, match="outside its frame"):
        described_chip(dataclasses.replace(usual, own_chip=own), None)
