"""How a signal source reaches an emulator: a datagram each way, at a port that its address gives.

The port is UDP, with the number of one of the emulator's TCP ports, so the address stays a plain
one that pyserial and mpremote open.
"""

import contextlib
import json
import re
import socket
import threading
from collections.abc import Callable
from dataclasses import asdict

from .._errors import LinkError, NeurorelayError, SettingError
from ..signals.stimulus import Stimulus, StimulusError

_HOST = "127.0.0.1"
_DATAGRAM_BYTES = 1 << 16
_PATIENCE_S = 60.0  # a file may have to be read, on a busy computer


def serve(address: str, apply: Callable[[Stimulus | None], None]) -> None:
    """Answer for as long as the process lives. A port that is taken only costs the source."""
    port = socket.socket(type=socket.SOCK_DGRAM)
    try:
        port.bind((_HOST, _number(address)))
    except OSError:
        port.close()
        return
    threading.Thread(target=_answer, args=(port, apply), daemon=True).start()


def request(address: str, stimulus: Stimulus | None) -> None:
    """Return once the emulator has it. None gives the chip the emulator's own signal again."""
    with socket.socket(type=socket.SOCK_DGRAM) as port:
        port.settimeout(_PATIENCE_S)
        try:
            port.connect((_HOST, _number(address)))
            port.send(json.dumps(stimulus and asdict(stimulus)).encode())
            answer = json.loads(port.recv(_DATAGRAM_BYTES))
            refusal = answer["error"]
        except (OSError, OverflowError, ValueError, LookupError, TypeError):
            raise LinkError(f"no emulator's source answers at {address}; start it again") from None
    if refusal:
        raise (StimulusError if answer.get("unable") else SettingError)(refusal)


def _number(address: str) -> int:
    found = re.search(r"[?&]clock=(\d+)$|^socket://(?:127\.0\.0\.1|localhost):(\d+)/?$", address)
    if not found:
        raise SettingError(
            f"the emulated source needs the address that `neurorelay emulate` printed, not "
            f"{address}; use that, or another source"
        )
    return int(found[1] or found[2])


def _answer(port: socket.socket, apply: Callable[[Stimulus | None], None]) -> None:
    while True:
        with contextlib.suppress(OSError):
            question, sender = port.recvfrom(_DATAGRAM_BYTES)
            answer: dict[str, object] = {"error": None}
            try:
                fields = json.loads(question)
                apply(None if fields is None else Stimulus(**fields))
            except (NeurorelayError, ValueError, TypeError) as error:
                answer = {"error": str(error), "unable": isinstance(error, StimulusError)}
            port.sendto(json.dumps(answer).encode(), sender)
