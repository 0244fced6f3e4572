"""The board's own affairs: its battery, the chip's power, and clock pairs for its card."""

import warnings
from contextlib import suppress
from numbers import Real
from typing import Any

from construct import Container

from neurorelay_protocol.messages import ErrorCode, EventCode
from neurorelay_protocol.packets import Block, ProtocolError, decode_event

from ._abilities import abilities
from ._connection import Connection, Feature
from ._errors import BoardError, NeurorelayWarning, SettingError
from ._session import Pong, Refusal

_FIRST_PINGS = 4
_HAND_OVER_NS = 10_000_000_000
_LEAST_VOLTS, _MOST_VOLTS = 1.8, 5.5  # what a Pico runs on
_BATTERY = bytes([EventCode.BATTERY])


class LowBatteryError(BoardError):
    """The board starts nothing until its battery has recovered."""


def read_power(connection: Connection) -> Container:
    try:
        return connection.session.query("get_power")
    except Refusal as refusal:
        if refusal.reply.code != ErrorCode.UNKNOWN_COMMAND:
            raise
        raise BoardError("the board's firmware is too old; run `neurorelay flash`") from None


class Device(Feature):
    def __init__(self, connection: Connection) -> None:
        self.closed_down_volts: float | None = None
        """Set once the board has ended the present run for its battery's sake."""
        self._connection = connection
        self._pongs: list[Pong] = []

    def status(self) -> dict[str, Any]:
        power = read_power(self._connection)
        return {
            "abilities": abilities(self._connection.session),
            "battery_volts": power.battery_mv / 1000 if power.wired else None,
            "battery_low": bool(power.low),
            "low_battery_volts": power.low_mv / 1000 or None,
            "transmitter": bool(power.transmitter),
        }

    def set_low_battery(self, volts: float | None) -> None:
        if volts is not None and not (
            isinstance(volts, Real) and _LEAST_VOLTS <= volts <= _MOST_VOLTS
        ):
            raise SettingError(
                f"a battery cannot be low at {volts!r}; give from {_LEAST_VOLTS} to {_MOST_VOLTS} V"
            )
        if volts and self._connection.session.hello.board == "nrf52840":
            raise BoardError("this nrf52840 board has no input for a battery; use a Pico")
        self._connection.session.act("set_low_battery", low_mv=round((volts or 0) * 1000))
        if volts and not read_power(self._connection).wired:
            message = "the board measures no battery, so it cannot close down when that is low"
            remedy = "wire one, and name its pin with `neurorelay flash --pin battery=26`"
            warnings.warn(f"{message}; {remedy}", NeurorelayWarning, stacklevel=3)

    def prepare_chip(self) -> None:
        power = read_power(self._connection)
        if power.low:
            raise LowBatteryError(
                f"the board's battery is low ({power.battery_mv / 1000:.2f} V); charge it to "
                f"{power.resume_mv / 1000:.2f} V, or lower the threshold with --low-battery"
            )
        if not power.transmitter:
            self._connection.session.act("set_transmitter", on=True)

    def prepare_run(self, recording: int, run: int) -> None:
        self.closed_down_volts = None
        self.follow_run()

    def follow_run(self) -> None:
        session = self._connection.session
        self._pongs = [session.status() for _ in range(_FIRST_PINGS)]
        session.act("log_clock", **self._take_best_pair())

    def note_status(self, pong: Pong) -> None:
        self._pongs.append(pong)
        if pong.received_ns - self._pongs[0].received_ns >= _HAND_OVER_NS:
            # No waiting for the answer: if this one is lost, the next does as well.
            session = self._connection.session
            session.ask("log_clock", boot=pong.status.boot, **self._take_best_pair())

    def note_event(self, block: Block) -> None:
        if block.payload[:1] == _BATTERY:
            with suppress(ProtocolError):
                reading = decode_event(block.payload)
                if reading and reading.low:
                    self.closed_down_volts = reading.battery_mv / 1000

    def warn_of_closing_down(self) -> None:
        if volts := self.closed_down_volts:
            message = f"the board closed down because its battery is low ({volts:.2f} V); charge it"
            warnings.warn(message, NeurorelayWarning, stacklevel=5)

    def _take_best_pair(self) -> dict[str, int]:
        best = min(self._pongs, key=lambda pong: pong.received_ns - pong.sent_ns)
        self._pongs = []
        host_ns = {"sent_ns": best.sent_ns, "received_ns": best.received_ns, "utc_ns": best.utc_ns}
        return {"time_us": best.status.time_us, **host_ns}
