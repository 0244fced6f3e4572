"""The emulated board's polling, which the emulator carries out."""

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..codec import SetCapture
    from ..codec_polled import SetPolling
    from .emulated import _Emulator

_POLL = const(62)


class Poller:
    def __init__(self, emulator: "_Emulator") -> None:
        self._emulator = emulator
        self._call = (0, 0, b"")
        self.lead_us = 0

    def prepare(self, setup: "SetCapture", polling: "SetPolling") -> None:
        self._call = (setup.bit_rate_hz, setup.preamble, polling.commands)
        self.lead_us = setup.preamble_bits * 1000000 // setup.bit_rate_hz

    def send(self) -> None:
        self._emulator.call(_POLL, *self._call)

    def rest(self) -> None:
        self._emulator.call(_POLL)
