"""The host, from `connect` to a recording, against a board whose packets are sound but absurd.

It must end with a recording that can be examined, or with a one-line error.
"""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import neurorelay
from neurorelay import _acquisition, _session
from neurorelay.chips import chip_names, chip_type
from neurorelay.chips.base import Chip
from neurorelay_protocol import packets
from neurorelay_protocol.messages import BY_NAME, ESCAPE, ESCAPE_XOR, EVENTS, EventCode, Stream
from neurorelay_protocol.packets import Block, Packet

from . import wild
from .log import examine

_BLOCKS, _BLOCK_FRAMES = 6, 2
_LAST_PINGS = 12
_REPLIES = {"hello": "hello_reply", "get_status": "status", "spi": "spi_reply"}
_REPLIES |= {"get_power": "power", "get_card": "card_status", "get_safety": "safety"}
_REPLIES |= {"get_abilities": "abilities"}
_SOUND: dict[str, dict[str, Any]] = {
    "hello_reply": {"boot": 1, "reset_cause": 0, "line_codes": 7, "max_bit_rate_hz": 1 << 30},
    "status": {"boot": 1, "state": 1, "time_us": 1_000_000},
    "abilities": {"abilities": 63, "radio_bytes_per_s": 25_000},
    "power": {"low": 0, "transmitter": 1},
}


class Liar:
    """A link to a board that answers at once, and spoils about one packet in `rarity`."""

    budget_bytes_per_s = max_payload_bytes = None

    def __init__(self, dice: Random, chip: Chip, rarity: int) -> None:
        self.when_done: Callable[[], None] = lambda: None
        self._dice, self._chip, self._rarity = dice, chip, rarity
        self._out: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._run: dict[str, int] = {}
        self._pings = 0

    def read(self) -> bytes:
        try:
            return self._out.get(timeout=0.002)
        except queue.Empty:
            return b""

    def write(self, data: bytes) -> None:
        first, *rest = data[1:-1].split(bytes([ESCAPE]))
        raw = first + b"".join(bytes([part[0] ^ ESCAPE_XOR]) + part[1:] for part in rest)
        name, command = packets.decode(Packet(raw[3], raw))
        self._out.put(self.reply(name, command))
        if name == "start":
            self._run = {"recording": command.recording, "run": command.run}
            self._out.put(b"".join(map(packets.encode_block, self.blocks())))
        self._pings += bool(self._run) and name in ("get_status", "backfill")
        if self._pings > _LAST_PINGS:
            self.when_done()  # as a user would, with a board that says nothing more

    def close(self) -> None:
        pass

    def reply(self, command_name: str, command: Any) -> bytes:
        dice, name = self._dice, _REPLIES.get(command_name, "done")
        if self._lies(4):
            name = dice.choice([key for key in wild.examples() if not BY_NAME[key].is_command])
        message = BY_NAME[name]
        fields = wild.examples()[name][0] | _SOUND.get(name, {}) | self._run
        fields["request"] = command.request
        if name == "spi_reply":
            identity = self._chip.spi_answer(self._chip.identity)[0]
            fields["received"] = identity * len(command.get("steps", ()))
        if self._lies():
            fields = wild.fields(dice, message.body, fields)
        body = message.body.build(fields)
        if self._lies(4):
            body = body[:4] + wild.data(dice, body[4:])
        return packets.seal(message.kind, body)

    def blocks(self) -> Iterator[Block]:
        dice, capture = self._dice, self._chip.capture
        end = Block(self._run["recording"], 1, self._run["run"], Stream.EVENTS, 0, 0, 0, 0, 0, b"")
        for number in range(_BLOCKS):
            frame = number * _BLOCK_FRAMES
            time_us = 1_000_000 + round(frame * 1e6 / capture.frame_rate_hz)
            event = end._replace(sequence=number, first_frame=frame, time_us=time_us)
            payload = bytes(_BLOCK_FRAMES * capture.frame_bytes)
            data = event._replace(stream=Stream.DATA, frames=_BLOCK_FRAMES, payload=payload)
            code = dice.choice([each for each in EVENTS if each != EventCode.END])
            event = event._replace(payload=bytes([code]) + dice.randbytes(dice.randrange(30)))
            yield from (wild.block(dice, b) if dice.randrange(6) == 0 else b for b in (data, event))
        frames = _BLOCKS * _BLOCK_FRAMES
        yield end._replace(sequence=_BLOCKS, first_frame=frames, payload=bytes([EventCode.END]))

    def _lies(self, rarer: int = 1) -> bool:
        return bool(self._rarity) and not self._dice.randrange(self._rarity * rarer)


@contextmanager
def connected(link: Liar, chip: str) -> Iterator[neurorelay.Board]:
    """With a host that waits for moments where it would for seconds."""
    waits_s: dict[str, Any] = {"_POLL_S": 0.002, "_PING_S": 0.004, "_STOP_PATIENCE_S": 0.02}
    failures: list[Any] = []
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(_acquisition, _END_PATIENCE_S=0.02, **waits_s))
        stack.enter_context(patch.multiple(_session, open_link=lambda *_: link, _RESEND_S=0.05))
        stack.enter_context(patch.object(threading, "excepthook", failures.append))
        try:
            with neurorelay.connect("a liar", chip=chip) as board:
                link.when_done = board.stop
                yield board
        finally:
            if failures:
                raise failures[0].exc_value


def run(dice: Random) -> None:
    drivers = [chip_type(name)(None, None) for name in chip_names()]
    driver = dice.choice([each for each in drivers if not each.capture.commands])  # not polled
    link = Liar(dice, driver, rarity=dice.choice((8, 40, 0)))
    duration, streams = dice.choice((None, "1s")), not dice.randrange(3)
    with TemporaryDirectory() as folder:
        with suppress(neurorelay.NeurorelayError), connected(link, driver.name) as board:
            board.status()
            if streams:
                assert all(chunk.lost_before >= 0 for chunk in board.stream(duration))
            else:
                board.record(Path(folder), duration)
        examine(Path(folder))
