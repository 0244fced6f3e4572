"""What a link is: bytes both ways. Each method raises LinkError once it has closed."""

from typing import Protocol


class Link(Protocol):
    budget_bytes_per_s: int | None
    """How many bytes of packets a second it carries from the board; None where that is ample."""
    max_payload_bytes: int | None
    """The largest payload of a block that the board sends on it; None for the protocol's."""

    def read(self) -> bytes:
        """What has arrived, as soon as anything has; nothing after about 0.1 s."""

    def write(self, data: bytes) -> None:
        """Send, or drop what the board will not take: commands are repeated anyway."""

    def close(self) -> None: ...
