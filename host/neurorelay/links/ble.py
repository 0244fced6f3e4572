"""A board over Bluetooth LE. bleak needs an event loop, so each link runs one in a thread."""

import asyncio
import contextlib
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from bleak import BleakClient

from .._errors import LinkError
from . import ble_wire, keys
from .ble_address import parse_address
from .ble_central import FAILURES, connected

_QUIET_S = 0.1
_HANDSHAKE_S = 10.0
_MAX_INBOX_BYTES = 1 << 16  # beyond this the board gets no credit, and its ring takes the strain
_MAX_OUTBOX_BYTES = 4096

T = TypeVar("T")


class BleLink:
    budget_bytes_per_s: int | None
    max_payload_bytes: int | None = ble_wire.MAX_PAYLOAD_BYTES

    def __init__(self, address: str, patience_s: float) -> None:
        self._address = name, radio_port = parse_address(address)
        is_public = radio_port and name == keys.EMULATED.name
        pairing = keys.EMULATED if is_public else keys.load_pairing(name)
        self._wire = ble_wire.Conversation(name, pairing.key)
        self._inbox, self._outbox = bytearray(), bytearray()
        self._handshake: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._is_open = self._has_ended = False
        self._readable, self._sendable = asyncio.Event(), asyncio.Event()
        self._all_read, self._all_sent = asyncio.Event(), asyncio.Event()
        self._all_read.set()
        self._all_sent.set()
        self._opened = contextlib.AsyncExitStack()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run_loop, name="neurorelay ble", daemon=True)
        self._thread.start()
        try:
            self._call(self._open(patience_s))
        except BaseException:
            self.close()
            raise
        self.budget_bytes_per_s = self._wire.budget_bytes_per_s

    def read(self) -> bytes:
        return self._call(self._read())

    def write(self, data: bytes) -> None:
        if self._has_ended:
            raise self._closed()
        with contextlib.suppress(RuntimeError):  # closed meanwhile, by another thread
            self._loop.call_soon_threadsafe(self._queue, data)

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()

    def _call(self, work: Coroutine[Any, Any, T]) -> T:
        if self._loop.is_closed():
            work.close()
            raise self._closed()
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _run_loop(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:  # cancels what is left
            runner.get_loop().run_forever()
            self._end()
            runner.run(self._opened.aclose())

    async def _open(self, patience_s: float) -> None:
        try:
            client = await self._opened.enter_async_context(
                connected(self._address, patience_s, self._end, self._caught_up)
            )
            async with asyncio.timeout(_HANDSHAKE_S):
                await client.start_notify(ble_wire.FROM_BOARD, self._on_notification)
                challenge = await self._exchange(client, self._wire.greeting)
                self._wire.check_board(await self._exchange(client, self._wire.prove(challenge)))
        except FAILURES:
            raise self._closed() from None
        self._is_open = True
        self._sender = asyncio.create_task(self._send(client))

    async def _exchange(self, client: BleakClient, message: bytes) -> bytes:
        await client.write_gatt_char(ble_wire.TO_BOARD, message, response=False)
        answer = await self._handshake.get()
        if answer is None:
            raise self._closed()
        return answer

    def _on_notification(self, _sender: object, value: bytearray) -> None:
        if not self._is_open:
            self._handshake.put_nowait(bytes(value))
            return
        if data := self._wire.unwrap(bytes(value)):
            self._inbox += data
            self._all_read.clear()
            self._readable.set()
        self._queue(b"")

    async def _read(self) -> bytes:
        if not self._inbox and not self._has_ended:
            self._all_read.set()
            self._readable.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_QUIET_S):
                    await self._readable.wait()
        if self._has_ended and not self._inbox:
            raise self._closed()
        data = bytes(self._inbox)
        self._inbox.clear()
        self._queue(b"")
        return data

    @property
    def _has_room(self) -> bool:
        return len(self._inbox) < _MAX_INBOX_BYTES

    def _queue(self, data: bytes) -> None:
        if len(self._outbox) < _MAX_OUTBOX_BYTES:
            self._outbox += data
        if not self._has_ended and (self._outbox or self._wire.owes_frame(self._has_room)):
            self._all_sent.clear()
            self._sendable.set()

    async def _send(self, client: BleakClient) -> None:
        try:
            while await self._sendable.wait():
                self._sendable.clear()
                writes = self._wire.wrap(bytes(self._outbox), self._has_room)
                self._outbox.clear()
                for value in writes:
                    await client.write_gatt_char(ble_wire.TO_BOARD, value, response=False)
                if not self._sendable.is_set():
                    self._all_sent.set()
        except FAILURES:
            pass
        finally:
            self._end()

    async def _caught_up(self) -> None:
        await self._all_read.wait()
        await self._all_sent.wait()

    def _end(self) -> None:
        self._has_ended = True
        self._handshake.put_nowait(None)
        for event in (self._readable, self._all_read, self._all_sent):
            event.set()

    def _closed(self) -> LinkError:
        return LinkError(
            f"the link to ble:{self._address.name} closed; check that it is powered and in range"
        )
