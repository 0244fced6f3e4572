"""Which images are accepted, and how the official ones are found and fetched."""

import hashlib
import http.server
import struct
import threading

import pytest

from neurorelay._errors import SettingError
from neurorelay.flash import images
from neurorelay.flash.build import build_firmware, can_load
from neurorelay.flash.pins import decode_pins, encode_pins


def with_word(raw, block, offset, value):
    at = 512 * block + offset
    return raw[:at] + struct.pack("<I", value) + raw[at + 4 :]


DAMAGE = {
    "empty": (lambda raw: b"", "not a UF2"),
    "a web page": (lambda raw: b"<html>" * 512, "not a UF2"),
    "cut in a block": (lambda raw: raw[:-100], "cut short"),
    "cut between blocks": (lambda raw: raw[:-512], "40 blocks of 41"),
    "a block missing": (lambda raw: raw[:5120] + raw[5632:], "40 blocks of 41"),
    "a block twice": (lambda raw: raw[:1024] + raw[512:1024] + raw[1536:], "block 2 is out of"),
    "last magic": (lambda raw: with_word(raw, 40, 508, 0), "block 40 has a bad magic"),
    "RP2350": (lambda raw: with_word(raw, 0, 28, 0xE48BFF59), "Pico 2"),
    "SAMD21": (lambda raw: with_word(raw, 0, 28, 0x68ED2B88), "another kind"),
    "no family": (lambda raw: with_word(raw, 0, 8, 0), "another kind"),
    "for RAM": (lambda raw: with_word(raw, 7, 12, 0x2000_0000), "start of flash"),
    "short page": (lambda raw: with_word(raw, 7, 16, 128), "not a page"),
    "boot2": (lambda raw: with_word(raw, 0, 40, 0), "fails its checksum"),
    "too large": (lambda raw: raw * 210, "too large"),
}


@pytest.mark.parametrize(("spoil", "says"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_image_is_refused_before_anything_is_erased(bus, run_here, make_uf2, spoil, says):
    rom = bus.add_boot_loader()
    path, _ = make_uf2()
    path.write_bytes(spoil(path.read_bytes()))
    assert says in run_here("flash", "--uf2", path, fails=True)
    assert rom.erased == 0


@pytest.mark.parametrize(
    ("image", "says"),
    [
        ({"banner": "Adafruit CircuitPython 9.2"}, "is not MicroPython"),
        ({"banner": "MicroPython v1.22.2 on"}, "1.22.2, which is too old"),
        ({"board": "Feather"}, "neither a Pico nor a Pico W"),
        ({"name": images.OFFICIAL["pico"].name}, "SHA-256"),
    ],
)
def test_a_wrong_image_is_refused_before_anything_is_erased(bus, run_here, make_uf2, image, says):
    rom = bus.add_boot_loader()
    assert says in run_here("flash", "--uf2", make_uf2(**image)[0], fails=True)
    assert rom.erased == 0


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("", "add --download pico"),
        ("--uf2 absent.uf2", "cannot read absent.uf2"),
        ("--uf2 .", "cannot read ."),
        ("--download pico2", "choose pico or pico_w"),
        ("--download pico --uf2 x", "give one"),
        ("--pin data=9 --default-pins", "give one"),
        ("--pin data", "like --pin data=10"),
        ("--pin data=-1", "like --pin data=10"),
        ("--pin data=9 --pin data=10", "two GPIOs"),
        ("--pin date=9", "there is no pin date"),
        ("--pin data=3", "both GPIO 3"),
        ("--pin data=24", "cannot be GPIO 24"),
        ("--board emulated:rp2040", "always starts with this firmware"),
        ("--board boot:1-9", "no boot loader is at"),
        ("--board usb:1234", "no board with serial number '1234'"),
        ("--board absent", "no board is at absent"),
    ],
)
def test_bad_arguments_touch_nothing(bus, run_here, arguments, says):
    rom = bus.add_boot_loader()
    assert says in run_here("flash", *arguments.split(), fails=True)
    assert rom.erased == 0


@pytest.mark.parametrize(("board", "version"), [("pico", "1.28.0"), ("pico_w", "1.26.1")])
def test_the_official_images_are_accepted(board, version, monkeypatch):
    monkeypatch.delenv("NEURORELAY_UF2", raising=False)
    if not (path := images.find_image(board)):
        pytest.skip(f"the official image for {board} is not in the cache")
    image = images.load_image(path)
    assert (image.board, image.version) == (board, version)


@pytest.fixture
def server(monkeypatch, tmp_path, make_uf2):
    """Stands in for micropython.org, with a small image as the official one."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append(self.path)
            self.send_response(self.server.code)
            self.send_header("Content-Length", str(len(image)))
            self.end_headers()
            self.wfile.write(self.server.body)

        def log_message(self, *_):
            pass

    image = make_uf2()[0].read_bytes()
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.body, server.code = [], image, 200
        official = images.Official("official.uf2", hashlib.sha256(image).hexdigest())
        monkeypatch.setitem(images.OFFICIAL, "pico", official)
        monkeypatch.setattr(images, "_DOWNLOADS", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("NEURORELAY_CACHE", str(tmp_path / "cache"))
        monkeypatch.delenv("NEURORELAY_UF2", raising=False)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_an_image_is_downloaded_on_request_once_and_again_if_damaged(server):
    assert (images.find_image("pico"), server.asked) == (None, [])
    path = images.download_image("pico")
    assert images.download_image("pico") == images.find_image("pico") == path
    assert (path.read_bytes(), server.asked) == (server.body, ["/official.uf2"])
    path.write_bytes(with_word(server.body, 20, 100, 1))
    assert images.find_image("pico") is None
    assert images.download_image("pico").read_bytes() == server.body
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("fault", ["changed", "cut", "404"])
def test_a_bad_download_is_not_kept(server, tmp_path, fault):
    server.code = 404 if fault == "404" else 200
    server.body = server.body[:999] if fault == "cut" else with_word(server.body, 20, 100, 1)
    with pytest.raises(SettingError, match="cannot download" if fault == "404" else "SHA-256"):
        images.download_image("pico")
    assert not (tmp_path / "cache").exists()


def test_a_chosen_image_is_used_only_for_its_own_board(server, make_uf2, monkeypatch):
    path, _ = make_uf2("Pico W", name="w.uf2")
    monkeypatch.setenv("NEURORELAY_UF2", str(path))
    assert (images.find_image("pico_w"), images.find_image("pico")) == (path, None)


def test_the_firmware_is_compiled_for_the_board():
    files = build_firmware()
    assert [path for path in files if not path.endswith(".mpy")] == ["main.py"]
    assert "relay/core.mpy" in files
    assert not [path for path in files if "emulated" in path]
    assert {data[2] >> 2 for path, data in files.items() if path != "main.py"} == {0, 4}
    mpy_6_3, mpy_6_2, cortex_m33 = 0x1306, 0x1206, 0x1F06
    assert [can_load(mpy) for mpy in (mpy_6_3, mpy_6_2, cortex_m33, 0)] == [True, *[False] * 3]


def test_the_stored_pins_keep_their_format(fixtures):
    stored = (fixtures / "pins-v1.json").read_bytes()
    assert decode_pins(stored, "pico") == {"data": 10, "led": 15}
    assert encode_pins({"led": 15, "data": 10}) == stored


@pytest.mark.parametrize(
    "stored",
    [b"", b"\xff", b"[]", b'{"version": 2, "pins": {}}', b'{"version": 1, "pins": {"data": 3}}'],
)
def test_unusable_stored_pins_get_the_remedy(stored):
    with pytest.raises(SettingError, match="--default-pins"):
        decode_pins(stored, "pico")
