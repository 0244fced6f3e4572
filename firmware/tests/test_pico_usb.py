"""Writing to USB beside the card, on a bus that goes quiet as the emulated RP2040's never does."""

import sys
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from neurorelay._firmware import firmware_folder


class Bus:
    """TinyUSB with a quick host. Suspended, it sends nothing, and room is still reported."""

    now_us = 5_000_000
    quiet_from_us = None
    waits = held = 0

    def __getitem__(self, address):
        last_us = self.quiet_from_us or self.now_us
        return (last_us + 300) // 1000 + 77 & 0x7FF if address == 0x50110048 else 0

    def write(self, buffer, start, count):
        if self.quiet_from_us:
            if self.held + count > 256:
                self.waits += 1
                return 0
            self.held += count
        return count


@pytest.fixture
def usb(monkeypatch):
    bus, link = Bus(), SimpleNamespace(has_room=lambda: True)
    monkeypatch.setitem(sys.modules, "machine", MagicMock(mem32=bus))
    monkeypatch.setitem(sys.modules, "micropython", MagicMock(const=int))
    monkeypatch.setitem(sys.modules, "boards", MagicMock())
    module = {"__name__": "boards.pico_card", "__package__": "boards"}
    exec((firmware_folder() / "relay/boards/pico_card.py").read_text(encoding="utf-8"), module)
    module["time"] = MagicMock(ticks_ms=lambda: bus.now_us // 1000)
    module["sys"] = SimpleNamespace(stdout=SimpleNamespace(buffer=bus))
    module["CardBus"](MagicMock(), link).put_first(True)

    def write_every(step_us, times):
        counts = []
        for _ in range(times):
            bus.now_us += step_us
            counts.append(link.write_at_once(bytes(1000), 0, 1000))
        return counts

    return bus, write_every


@pytest.mark.parametrize("step_us", [370, 50_000])
def test_a_pulled_cable_makes_no_write_wait(usb, step_us):
    bus, write_every = usb
    write_every(1000, 2)
    assert set(write_every(step_us, 100)) == {1000}
    bus.quiet_from_us = bus.now_us + 1
    bus.now_us += 4000
    assert set(write_every(step_us, 6000)) == {0}
    assert (bus.waits, bus.held) == (0, 0)
    bus.quiet_from_us = None
    assert write_every(1000, 3)[-1] == 1000
