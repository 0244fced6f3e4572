"""The nRF52840's card slot."""

import time

from machine import Pin

from . import nrf_pins as pins
from .nrf_spi import Spi
from .sector import copy_sector

_SPIM = 3  # the only one that goes past 8 MHz
_FASTEST_HZ = 16000000  # its next step is over a card's 25 MHz


class CardBus:
    def __init__(self) -> None:
        self.select = Pin(pins.CARD_CS, Pin.OUT, value=1).value
        self.spi = Spi(_SPIM, _FASTEST_HZ, pins.CARD_SCK, pins.CARD_MOSI, pins.CARD_MISO)
        self.spi.init(baudrate=0)
        self.copy_sector = copy_sector
        self.pause = time.sleep_us  # type: ignore[attr-defined]

    def put_first(self, first: bool) -> None:
        """This port does not tell how much USB would take without waiting."""
