"""Runs Bumble a step at a time on the emulator's own thread, so that it takes no emulated time."""

import asyncio
from collections.abc import Callable
from typing import Any

from bumble.controller import Controller
from bumble.hci import LeFeatureMask

from .air import Air

_ACL_BYTES = 1021  # so that no packet is fragmented


class SteppedLoop(asyncio.SelectorEventLoop):
    _has_work = False

    def call_soon(self, *arguments: Any, **options: Any) -> asyncio.Handle:  # type: ignore[override]
        self._has_work = True
        return super().call_soon(*arguments, **options)

    def do(self, action: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        """Call or await this, and run all that follows from it."""

        async def act() -> None:
            result = action(*arguments, **options)
            if asyncio.iscoroutine(result):
                await result

        task = self.create_task(act())
        while self._has_work:
            self._has_work = False
            self.stop()  # after one round
            self.run_forever()
        task.result()


def new_controller(name: str, air: Air) -> Controller:
    controller = Controller(name, link=air)
    controller.acl_data_packet_length = controller.le_acl_data_packet_length = _ACL_BYTES
    controller.le_features &= ~LeFeatureMask.LE_EXTENDED_ADVERTISING
    return controller
