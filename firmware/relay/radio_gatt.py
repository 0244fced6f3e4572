"""The GATT service and its advertising: bytes to and from one central, whoever that is."""

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .hardware import Buffer

_SERVICE = "c1a50001-7b3e-4d0a-9f52-6e72656c6179"
_TO_BOARD = "c1a50002-7b3e-4d0a-9f52-6e72656c6179"
_FROM_BOARD = "c1a50003-7b3e-4d0a-9f52-6e72656c6179"
_WRITE_WITHOUT_RESPONSE = const(0x04)
_NOTIFY = const(0x10)
_CONNECTED = const(1)
_DISCONNECTED = const(2)
_WRITTEN = const(3)
_MTU_EXCHANGED = const(21)
_MIN_MTU = const(23)
_MAX_MTU = const(517)
_INBOX_BYTES = const(1024)
_ADVERTISING_US = const(100000)


class Gatt:
    def __init__(self, bluetooth: "Any", name: str) -> None:
        self.central: int | None = None
        self.changes = 0  # counts connections and their ends
        self.mtu = _MIN_MTU
        self._written = False
        self._ble = ble = bluetooth.BLE()
        uuid = bluetooth.UUID
        ble.config(mtu=_MAX_MTU, gap_name=name)
        members = ((uuid(_TO_BOARD), _WRITE_WITHOUT_RESPONSE), (uuid(_FROM_BOARD), _NOTIFY))
        ((self._inbox, self._outbox),) = ble.gatts_register_services(((uuid(_SERVICE), members),))
        ble.gatts_set_buffer(self._inbox, _INBOX_BYTES, True)  # writes are appended
        # Flags and the name; the service's UUID fits only in the scan response.
        title = name.encode()
        self._advertisement = bytes([2, 0x01, 0x06, len(title) + 1, 0x09]) + title
        self._scan_response = bytes([17, 0x07]) + bytes(uuid(_SERVICE))
        ble.irq(self._interrupt)

    def advertise(self) -> None:
        self._ble.gap_advertise(_ADVERTISING_US, self._advertisement, resp_data=self._scan_response)

    def receive(self) -> bytes:
        if not self._written:
            return b""
        self._written = False
        return self._ble.gatts_read(self._inbox)

    def notify(self, data: "Buffer | bytes") -> None:
        self._ble.gatts_notify(self.central or 0, self._outbox, data)

    def disconnect(self) -> None:
        central = self.central
        if central is not None:
            self._ble.gap_disconnect(central)

    def _interrupt(self, event: int, data: "tuple[int, ...]") -> None:
        """Allocates nothing, and leaves the work to the loop."""
        if event == _WRITTEN:
            self._written = True
        elif event == _MTU_EXCHANGED:
            self.mtu = data[1]
        elif event == _CONNECTED:
            self.central = data[0]
            self.changes += 1
        elif event == _DISCONNECTED:
            self.central, self.mtu = None, _MIN_MTU
            self.changes += 1
            self._ble.gatts_write(self._inbox, b"")  # the next central starts with an empty inbox
