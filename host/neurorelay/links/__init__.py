"""Links to a board. One address string opens any.

Private: see docs/api.md.
"""

from .._errors import LinkError
from .base import Link
from .ble_address import BLE_PREFIX
from .clock import HostClock as HostClock
from .clock import clock_for as clock_for
from .ports import attached_boards as attached_boards
from .ports import lasting_address as lasting_address
from .ports import port_of as port_of
from .serial_link import SerialLink
from .trace import Trace, TracedLink


def open_link(address: str, patience_s: float = 5.0) -> Link:
    """A board that is reached by radio is looked for that long."""
    trace = Trace.wanted()
    link = _open_link(address, patience_s)
    return TracedLink(link, address, trace) if trace else link


def _open_link(address: str, patience_s: float) -> Link:
    if address.startswith(BLE_PREFIX):
        from .ble import BleLink as BleLink

        return BleLink(address, patience_s)
    return SerialLink(address)


def only_attached_board() -> str:
    """The address of the one attached board. It never falls back to an emulator."""
    ports = [port.device for port in attached_boards()]
    if not ports:
        raise LinkError(
            "no board is attached; plug one in, prepare a new one with `neurorelay flash`, "
            "or try --board emulated"
        )
    if len(ports) > 1:
        choices = " or ".join(map(lasting_address, ports))
        raise LinkError(f"several boards are attached; choose --board {choices}")
    return ports[0]
