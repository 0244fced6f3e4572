"""The host's end of the handshake, frames and credits of docs/ble.md. It does no I/O."""

import hmac
import secrets
import struct

from .._errors import LinkError

SERVICE = "c1a50001-7b3e-4d0a-9f52-6e72656c6179"
TO_BOARD = "c1a50002-7b3e-4d0a-9f52-6e72656c6179"
FROM_BOARD = "c1a50003-7b3e-4d0a-9f52-6e72656c6179"
RADIO_BYTES_PER_S = 25_000
MAX_PAYLOAD_BYTES = 2048
MARK_BYTES = 2
MIN_MTU, MAX_MTU = 23, 517

_VERSION = 1
_NONCE_BYTES = _TAG_BYTES = 16
_CHALLENGE = struct.Struct(f"<BH{_NONCE_BYTES}s")
_MAX_VALUE_BYTES = 512
_MAX_FRAME_DATA_BYTES = 255
_CREDIT_STEP = 1024  # a quarter of the board's window


class Conversation:
    """One connection: `greeting`, `prove`, `check_board`, and then `unwrap` and `wrap`."""

    def __init__(self, name: str, key: bytes, nonce: bytes | None = None) -> None:
        self.greeting = bytes([_VERSION]) + (nonce or secrets.token_bytes(_NONCE_BYTES))
        self.value_bytes = MIN_MTU - 3
        """The most that a write or a notification holds."""
        self._name = name
        self._key = key
        self._session_key = b""
        self._counter = self._mark = self._credited = 0
        self._probed = False

    @property
    def budget_bytes_per_s(self) -> int:
        return RADIO_BYTES_PER_S * (self.value_bytes - MARK_BYTES) // self.value_bytes

    def prove(self, challenge: bytes) -> bytes:
        if len(challenge) != _CHALLENGE.size or challenge[0] != _VERSION:
            raise LinkError(
                f"ble:{self._name} speaks another version of the radio link; plug it in and run "
                "`neurorelay flash`"
            )
        mtu = _CHALLENGE.unpack(challenge)[1]  # the board's word: BlueZ always says 23
        self.value_bytes = min(max(mtu, MIN_MTU) - 3, _MAX_VALUE_BYTES)
        transcript = b"neurorelay session" + self.greeting + challenge
        self._session_key = hmac.digest(self._key, transcript, "sha256")
        return self._tag(b"host")

    def check_board(self, proof: bytes) -> None:
        if not hmac.compare_digest(proof, self._tag(b"board")):
            raise LinkError(
                f"ble:{self._name} has another key than this computer; plug it in and run "
                f"`neurorelay pair --name {self._name}`"
            )

    def unwrap(self, notification: bytes) -> bytes:
        if len(notification) >= MARK_BYTES:
            self._mark = int.from_bytes(notification[:MARK_BYTES], "little")
        self._probed |= len(notification) == MARK_BYTES
        return notification[MARK_BYTES:]

    def owes_frame(self, has_room: bool) -> bool:
        """Whether the board should hear from the host even if there is no command."""
        return self._probed or (has_room and (self._mark - self._credited) & 0xFFFF >= _CREDIT_STEP)

    def wrap(self, data: bytes, has_room: bool = True) -> list[bytes]:
        """The writes that carry these bytes, and a credit if the host has room for more."""
        self._probed = False
        if has_room:
            self._credited = self._mark
        frames = b"".join(map(self._frame, _pieces(data, _MAX_FRAME_DATA_BYTES) or [b""]))
        return _pieces(frames, self.value_bytes)

    def _frame(self, data: bytes) -> bytes:
        frame = struct.pack("<BH", len(data), self._credited) + data
        tag = self._tag(b"frame" + struct.pack("<Q", self._counter) + frame)
        self._counter += 1
        return frame + tag

    def _tag(self, message: bytes) -> bytes:
        return hmac.digest(self._session_key, message, "sha256")[:_TAG_BYTES]


def _pieces(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]
