"""The firmware that ships, under MicroPython with a Pico's heap, on a clock that only this moves.

It must never crash, and answer whatever its heap has room for. The probes must see no enable
pin, trigger pulse or current outside a lease that the board was asked for and gave.
"""

import io
import math
import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing, redirect_stderr
from random import Random
from typing import Any
from unittest.mock import patch

from neurorelay import BoardError
from neurorelay._connection import Connection
from neurorelay.chips import chip_names, chip_type
from neurorelay.emulator import world as world_module
from neurorelay.emulator.board import EmulatedBoard
from neurorelay.emulator.faults import Fault
from neurorelay.emulator.options import Options
from neurorelay.emulator.world import World
from neurorelay_protocol import packets
from neurorelay_protocol.messages import BY_NAME, MAX_COMMAND_BODY_BYTES
from neurorelay_protocol.packets import Packet
from neurorelay_protocol.parser import Damage, Parser

from . import wild

_SCENES = 25
_TURN_S = 200e-6
_RESEND_TURNS = 500
_PATIENT_TURNS = 3 * _RESEND_TURNS
_SHORT_BYTES = 256  # a heap in pieces may have no room for a longer command
_PRESSED_BYTES = 4096
_LEASE_S = 0.441
_GRANTS = {BY_NAME["arm_trigger"].kind: "trigger", BY_NAME["arm_stimulation"].kind: "stimulus"}
_RUN = {"recording": 5, "run": 0}

Steps = Generator[None, None, Any]
Command = tuple[str, dict[str, Any]]
seen: Counter[str] = Counter()
"""How much the cases have reached, for the report."""


class _Port:
    """In place of the emulator's socket. Each look that the firmware takes moves the script on."""

    connected = True

    def __init__(self, bench: "Bench") -> None:
        self.inbox = bytearray()
        self.replies: list[Packet] = []
        self._bench = bench
        self._parser = Parser()

    @property
    def has_input(self) -> bool:
        return bool(self.inbox)

    def serve(self, now_s: float) -> None:
        self._bench.clock.leap(_TURN_S)
        self._bench.step()

    def read(self, limit: int) -> bytes:
        data, self.inbox = bytes(self.inbox[:limit]), self.inbox[limit:]
        return data

    def write(self, data: bytes, now_s: float) -> int:
        for found in self._parser.feed(data):
            assert not isinstance(found, Damage), "the firmware sent a damaged packet"
            if found.kind != packets.BLOCK_KIND:
                self.replies.append(found)
        return len(data)

    def unplug(self, until_s: float) -> None:
        self.inbox.clear()
        self._parser = Parser()
        self._bench.boot = None

    def close(self) -> None:
        pass


class Bench(World):
    """A world with a host in it, which is a generator that yields to let the firmware turn."""

    def __init__(self, chip: str, radio: bool = False) -> None:
        self.link = _Port(self)
        with patch.object(world_module, "Port", lambda *_: self.link):
            super().__init__(Options(chip, ideal=True, speed="max", card="", radio=radio))
        self.clock.hold_at(0.0)
        self.boot: int | None = None
        self.rests_s = 0.0
        self._request = 0
        self._leases: list[list[Any]] = []  # what it allows, from when, until when
        self._outputs: list[tuple[str, float]] = []
        self.observations.add = self._observe  # type: ignore[method-assign]
        if self.chip.stimulators:
            self.chip.stimulators.observe = self._observe

    def play(self, script: Steps) -> None:
        self._script, self._is_over = script, False
        printed = io.StringIO()
        with closing(self), closing(EmulatedBoard(self)) as board, redirect_stderr(printed):
            try:
                board.run(lambda: self._is_over)
            except BoardError:
                lines = printed.getvalue().strip().splitlines()[-5:]
                raise AssertionError(f"the firmware crashed: {_brief(lines)}") from None
        for kind, at_s in self._outputs:
            assert any(
                kind in (what, "enable") and start_s <= at_s <= stop_s
                for what, start_s, stop_s in self._leases
            ), f"{kind} while disarmed"

    def step(self) -> None:
        self._is_over = next(self._script, True) is True

    def wait(self, duration_s: float) -> None:
        if not self.link.inbox:
            self.clock.leap(max(_TURN_S, min(duration_s, self.rests_s)))

    def rest(self, duration_s: float) -> Steps:
        until_s = self.clock.now_s + duration_s
        while (left_s := until_s - self.clock.now_s) > 0:
            self.rests_s = left_s
            yield
        self.rests_s = 0.0

    def reset(self) -> Steps:
        self.ordered.append(Fault("reset", 0.0, 0.01))
        while self.ordered:
            yield

    def ask(self, name: str, **fields: Any) -> Steps:
        """A command, with the example's value for any field that is left out."""
        if self.boot is None:
            yield from self.greet()
        fields = wild.examples()[name][0] | {"boot": self.boot} | fields
        return (yield from self.send(BY_NAME[name].kind, BY_NAME[name].body.build(fields)))

    def greet(self) -> Steps:
        while self.boot is None:
            self.boot = 0
            if hello := (yield from self.ask("hello")):
                self.boot = hello.boot

    def send(self, kind: int, body: bytes) -> Steps:
        """Returns the reply's fields; None if the board restarted, or had no memory to take it."""
        self._request += 1
        body = (self._request.to_bytes(4, "little") + body[4:])[: len(body)]
        sent_s = self.clock.now_s
        self.link.replies.clear()
        seen["commands"] += 1
        for turn in range(_PATIENT_TURNS):
            if not turn % _RESEND_TURNS:
                self.link.inbox += packets.escape(packets.seal(kind, body))
            yield
            for reply in self.link.replies:
                if reply.body[:4] == body[:4].ljust(4, b"\0"):
                    name, fields = packets.decode(reply)
                    self._account(kind, name, fields, sent_s)
                    return fields
            if self.boot is None:
                return None
        assert kind != BY_NAME["get_status"].kind or len(body) > 4, "the firmware hangs"
        status = yield from self.ask("get_status")
        is_pressed = not status or status.free_bytes < _PRESSED_BYTES or len(body) > _SHORT_BYTES
        assert is_pressed, f"no answer to a command of kind {kind:#x}"
        seen["dropped"] += 1
        return None

    def _account(self, kind: int, name: str, reply: Any, sent_s: float) -> None:
        now_s = self.clock.now_s
        seen["refused"] += name == "error"
        running = [lease for lease in self._leases if lease[2] >= sent_s]
        if kind in _GRANTS and name == "error" and "enable" in reply.detail:
            self._leases.append(["enable", sent_s, now_s])  # it raised the pin to test the wire
        elif kind in _GRANTS and name == "lease":
            self._leases.append([_GRANTS[kind], sent_s, now_s + _LEASE_S])
        elif name == "lease" and reply.time_us:
            for lease in running:
                lease[2] = now_s + _LEASE_S
        elif kind == BY_NAME["disarm"].kind and name == "done":
            for lease in running:
                lease[2] = now_s

    def _observe(self, kind: str, time_s: float, **details: object) -> None:
        if kind == "stimulus" or (kind in ("trigger", "enable") and details["level"]):
            self._outputs.append((kind, time_s))
            seen[kind] += 1


def _brief(traceback: list[str]) -> str:
    return " ".join(re.sub(r'File "[^"]*/|", line|, allocating.*', "", " ".join(traceback)).split())


def stimulating_chips() -> list[str]:
    return [name for name in chip_names() if chip_type(name).pulse_count_bits]


def run(dice: Random) -> None:
    chip = dice.choice(stimulating_chips() if dice.randrange(2) else chip_names())
    bench = Bench(chip, radio=not dice.randrange(8))
    bench.play(_Host(dice, bench, chip).script())


def unconnected(chip_name: str) -> Connection:
    """Just enough of one to word the commands that set a chip up."""
    connection = object.__new__(Connection)
    connection.chip, connection.raw_registers = chip_type(chip_name)(None, None), {}
    capture = connection.chip.capture
    frames = min(math.ceil(capture.frame_rate_hz / 50), 4000 // capture.frame_bytes)
    connection.block_frames = max(1, frames)
    return connection


class _Host:
    """Goes through what a host does, since only that leads deep, and gets some of it wrong."""

    def __init__(self, dice: Random, bench: Bench, chip: str) -> None:
        self._dice, self._bench = dice, bench
        commands = unconnected(chip).set_up_commands()
        self._set_up = commands[:2] + commands[2:][-2:]  # a chip's long tables would add nothing
        self._check = unconnected(chip).check_command()
        self._start: Command = ("start", _RUN | {"frame_limit": 0})
        self._commands = [name for name in wild.examples() if BY_NAME[name].is_command]

    def script(self) -> Steps:
        dice, bench = self._dice, self._bench
        scenes = (self._record, self._log, self._stimulate, self._preview, self._any, self._any)
        for _ in range(_SCENES):
            yield from bench.greet()
            for name, fields in dice.choice(scenes)():
                yield from self._send(name, fields)
            yield from bench.rest(dice.choice((0.002, 0.002, 0.02, 0.06)))
            if not dice.randrange(6):
                yield from dice.choice((bench.reset, bench.reset, lambda: bench.rest(0.46)))()
        yield from bench.ask("get_status")

    def _send(self, name: str, fields: dict[str, Any]) -> Steps:
        dice, bench = self._dice, self._bench
        kind, body = BY_NAME[name].kind, self._body(name, fields)
        if not dice.randrange(12):
            noise = wild.data(dice, packets.escape(packets.seal(kind, body))[:-2])
            bench.link.inbox += noise * dice.choice((1, 1, 3))
        if not dice.randrange(40):
            kind = dice.randrange(256)
        reply = yield from bench.send(kind, body)
        if reply and name.startswith("arm") and "time_us" in reply and dice.randrange(2):
            yield from self._send("renew_lease", {"time_us": reply.time_us})

    def _body(self, name: str, fields: dict[str, Any]) -> bytes:
        dice, definition = self._dice, BY_NAME[name].body
        fields = dice.choice(wild.examples()[name]) | {"boot": self._bench.boot or 0} | fields
        while not dice.randrange(4):
            fields = wild.fields(dice, definition, fields)
        body = definition.build(fields)
        if not dice.randrange(16):
            body = body[:8] + wild.data(dice, body[8:]) if dice.randrange(4) else body[:3]
        return bytes(body[:MAX_COMMAND_BODY_BYTES])

    def _any(self) -> Iterator[Command]:
        return ((self._dice.choice(self._commands), {}) for _ in range(8))

    def _record(self) -> Iterator[Command]:
        yield from [("stop", {}), *self._set_up, self._start]
        yield "backfill", _RUN | {"run_boot": self._bench.boot or 0, "first_frame": 0}

    def _preview(self) -> Iterator[Command]:
        yield from [("set_preview", {"at_once": 1}), ("stop", {}), self._set_up[0]]
        yield from [("set_preview", {"at_once": 0}), self._start]

    def _log(self) -> Iterator[Command]:
        dice = self._dice
        yield "stop", {}
        plan = [*self._set_up, self._start]
        if dice.randrange(2):
            plan.insert(dice.randrange(len(plan)), (dice.choice(self._commands), {}))
        records = [(BY_NAME[name].kind, self._body(name, fields)) for name, fields in plan]
        records += [(0xFD, self._body("spi", self._check)), (0xFE, b"model"), (0x80, b"setup")]
        for index, (kind, content) in enumerate(records):
            yield "plan_run", {"index": index, "kind": kind, "content": content}
        if dice.randrange(3):
            yield from [("log_run", _RUN | {"file_bytes": 32768}), *self._set_up, self._start]
            yield from [("log_mark", _RUN), ("list_files", {}), ("read_file", {"number": 1})]
        else:
            yield "set_autostart", {"enabled": 1}

    def _stimulate(self) -> Iterator[Command]:
        dice = self._dice
        pulse = {"first_us": 100, "second_us": 100, "first": b"\x05", "second": b"\x05"}
        train = wild.examples()["stimulate"][0]["trains"][0] | pulse | {"delay_us": 0}
        train["stimulator"] = dice.randrange(4)
        outputs: list[Command] = [
            ("stimulate", {"trains": [train]}),
            ("trigger", {"width_us": 100}),
        ]
        arming: list[Command] = [("arm_stimulation", {}), ("arm_trigger", {}), ("disarm", {})]
        yield from dice.sample(arming, dice.randrange(4))
        yield from outputs
        name, fields = dice.choice(outputs)
        late = {"kind": BY_NAME[name].kind, "arguments": self._body(name, fields)[8:]}
        yield "act_by", late | {"deadline_us": 1 << 60}
        write = bytes([dice.randrange(0xC0, 0x100)]) + dice.randbytes(4)
        step = {"send": write, "expect": b"", "mask": b"", "wait_us": 0}
        yield "spi", self._set_up[-1][1] | {"steps": [step]}
