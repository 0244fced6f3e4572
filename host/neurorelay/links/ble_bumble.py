"""A bleak backend for an emulator's radio: a Bumble host, whose controller is at a loopback port.

The port carries HCI packets as a UART would, and SYNC, which the host returns once it has dealt
with everything before it.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Any

from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bleak.exc import BleakError

from .._errors import LinkError
from .._extras import missing_extra
from .ble_wire import MAX_MTU, MIN_MTU

try:
    from bumble.core import AdvertisingData, BaseBumbleError
    from bumble.device import Advertisement, Connection, Device, Peer
    from bumble.hci import Address
    from bumble.host import Host
    from bumble.transport.common import PacketParser
except ImportError:
    raise missing_extra("ble-emulator", "the emulated radio", "Bumble") from None

SYNC = b"\x04\xff\x00"  # an empty vendor event
# It warns of every packet that a disconnection overtakes.
logging.getLogger("bumble").setLevel(logging.ERROR)


class Sink:
    """Bumble hands packets to objects rather than to functions."""

    def __init__(self, on_packet: Callable[[bytes], object]) -> None:
        self.on_packet: Any = on_packet


class Adapter(asyncio.Protocol):
    def __init__(self, caught_up: Callable[[], Awaitable[None]]) -> None:
        self.on_lost: Callable[[], None] = lambda: None
        self._caught_up = caught_up
        self._parser = PacketParser(Sink(self._on_packet))
        self._syncs: set[asyncio.Task] = set()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        host = Host(controller_sink=Sink(self._send))
        self.device = Device(address=Address.generate_static_address(), host=host)

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def connection_lost(self, error: Exception | None) -> None:
        self.device.host.on_transport_lost()
        self.on_lost()

    def _send(self, packet: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(packet)

    def _on_packet(self, packet: bytes) -> None:
        if packet == SYNC:
            self._syncs.add(task := asyncio.create_task(self._return_sync()))
            task.add_done_callback(self._syncs.discard)
        else:
            self.device.host.on_packet(packet)

    async def _return_sync(self) -> None:
        await self._caught_up()
        self._send(SYNC)


@contextlib.asynccontextmanager
async def open_adapter(
    port: int, caught_up: Callable[[], Awaitable[None]]
) -> AsyncIterator[Adapter]:
    try:
        transport, adapter = await asyncio.get_running_loop().create_connection(
            lambda: Adapter(caught_up), "127.0.0.1", port
        )
    except OSError:
        raise LinkError(f"no emulated radio answers at port {port}; is it still running?") from None
    with contextlib.closing(transport):
        with _as_bleak_errors():
            await adapter.device.power_on()
        yield adapter


@contextlib.contextmanager
def _as_bleak_errors() -> Iterator[None]:
    try:
        yield
    except BaseBumbleError as error:
        raise BleakError(str(error)) from None
    except asyncio.CancelledError:
        task = asyncio.current_task()
        if task and task.cancelling():
            raise
        raise BleakError("disconnected") from None  # Bumble cancels what a disconnection cuts short


class Scanner(BaseBleakScanner):
    def __init__(self, callback: Any, uuids: Any, _mode: str, bumble: Adapter, **_: Any) -> None:
        super().__init__(callback, uuids)
        self._device = bumble.device

    async def start(self) -> None:
        self._device.on("advertisement", self._on_advertisement)
        with _as_bleak_errors():
            await self._device.start_scanning(active=False)

    async def stop(self) -> None:
        self._device.remove_listener("advertisement", self._on_advertisement)
        with _as_bleak_errors():
            await self._device.stop_scanning()

    def _on_advertisement(self, heard: Advertisement) -> None:
        title = heard.data.get(AdvertisingData.Type.COMPLETE_LOCAL_NAME)
        data = AdvertisementData(title, {}, {}, [], None, heard.rssi, ())
        address = str(heard.address)
        device = self.create_or_update_device(address, address, title, None, data)
        self.call_detection_callbacks(device, data)


class Client(BaseBleakClient):
    name = ""
    mtu_size = MIN_MTU  # as BlueZ says, whatever was agreed

    def __init__(self, device: Any, bumble: Adapter, **options: Any) -> None:
        super().__init__(device, **options)
        self._adapter = bumble
        self._connection: Connection | None = None

    @property
    def is_connected(self) -> bool:
        return self._connection is not None

    async def connect(self, pair: bool, **_: Any) -> None:
        with _as_bleak_errors():
            async with asyncio.timeout(self._timeout):
                self._connection = await self._adapter.device.connect(Address(self.address))
                self._connection.on("disconnection", self._on_disconnection)
                self._adapter.on_lost = self._on_disconnection
                peer = Peer(self._connection)
                await peer.request_mtu(MAX_MTU)
                self.services = await _discover(peer)

    async def disconnect(self) -> None:
        """The emulator ends a connection when its adapter closes, which follows."""
        self._connection = None

    async def write_gatt_char(self, characteristic: Any, data: Any, response: bool) -> None:
        if not self._connection:
            raise BleakError("not connected")
        with _as_bleak_errors():
            await characteristic.obj.write_value(bytes(data), response)

    async def start_notify(self, characteristic: Any, callback: Any, **_: Any) -> None:
        with _as_bleak_errors():
            await characteristic.obj.subscribe(lambda value: callback(bytearray(value)))

    async def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise BleakError("the emulated adapter does only what a relay board needs")

    pair = unpair = stop_notify = _unsupported
    read_gatt_char = read_gatt_descriptor = write_gatt_descriptor = _unsupported

    def _on_disconnection(self, _reason: int = 0) -> None:
        was_connected, self._connection = self._connection, None
        if was_connected and self._disconnected_callback:
            self._disconnected_callback()


async def _discover(peer: Peer) -> BleakGATTServiceCollection:
    found = BleakGATTServiceCollection()
    for proxy in await peer.discover_services():
        if len(bytes(proxy.uuid)) < 16:
            continue  # the standard services, which nothing here uses
        service = BleakGATTService(proxy, proxy.handle, str(proxy.uuid).lower())
        found.add_service(service)
        for member in await proxy.discover_characteristics():
            flags: Any = [
                flag.lower().replace("_", "-") for flag in str(member.properties).split("|")
            ]
            uuid = str(member.uuid).lower()
            found.add_characteristic(
                BleakGATTCharacteristic(
                    member, member.handle, uuid, flags, lambda: MIN_MTU - 3, service
                )
            )
    return found
