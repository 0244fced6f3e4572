"""The emulated card against the bytes that the SD specification gives."""

import contextlib

import pytest

from neurorelay.emulator.card import SdCard
from neurorelay.emulator.card.sd import crc7
from neurorelay.emulator.faults import parse_fault

ONES = b"\xff" * 512 + b"\x7f\xa1"  # a sector and its CRC (4.5)


def command(card, index, argument=0):
    message = bytes([0x40 | index]) + argument.to_bytes(4)
    return card.exchange(message + bytes([crc7(message) << 1 | 1]) + b"\xff\xff", 0)[-1]


@pytest.fixture
def card():
    card = SdCard("", 1, lambda duration_s: None)
    card.exchange(b"\xff" * 10, 0)
    card.select(True)
    assert (command(card, 0), command(card, 59, 1)) == (1, 1)
    assert [command(card, 55) and command(card, 41, 1 << 30) for _ in range(3)] == [1, 1, 0]
    assert command(card, 25, 9000) == 0
    with contextlib.closing(card.image):
        yield card


def test_the_commands_crc_is_the_specifications():
    assert [crc7(bytes.fromhex(each)) for each in ("4000000000", "5100000000")] == [0x4A, 0x2A]


def test_a_sector_is_taken_only_with_its_crc(card):
    assert card.exchange(b"\xfc" + ONES[:-1] + b"\x00\xff", 0)[-1] & 0x1F == 0b01011
    assert card.image.read(9000) == bytes(512)
    assert card.exchange(b"\xfc" + ONES + b"\xff", 0)[-1] & 0x1F == 0b00101
    assert card.image.read(9000) == ONES[:512]


def test_power_lost_in_a_busy_spell_tears_the_sector(card):
    card.strike(parse_fault("busy"), 0)
    card.exchange(b"\xfc" + ONES + b"\xff" * 4, 0)
    assert card.exchange(b"\xff", 0.4) == b"\x00"
    card.lose_power(0.4)
    assert set(card.image.read(9000)) == {0, 0xFF}
