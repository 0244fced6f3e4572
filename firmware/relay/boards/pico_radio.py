"""The Pico W's radio."""

import machine

from . import pico_restart

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def power_up() -> None:
    """Before the watchdog is armed, since the stack waits 15 s for a chip that does not answer."""
    try:
        import bluetooth

        bluetooth.BLE().active(True)
    except Exception:
        pass  # `Radio.bluetooth` tells


class Radio:
    rest_us = 2000  # `idle` does not wake for the radio
    least_free_bytes = 12288  # for a full queue, which an outage keeps, and twice that to work in

    def bluetooth(self) -> "Any":
        import bluetooth

        if not bluetooth.BLE().active():
            raise OSError("its radio chip does not start")
        return bluetooth

    def restart(self) -> None:
        pico_restart.disarm_watchdog()
        machine.reset()
