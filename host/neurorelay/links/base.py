"""What a link is: bytes both ways. Each method raises LinkError once it has closed."""

from typing import Protocol


class Link(Protocol):
    def read(self) -> bytes:
        """What has arrived, as soon as anything has; nothing after about 0.1 s."""

    def write(self, data: bytes) -> None:
        """Send, or drop what the board will not take: commands are repeated anyway."""

    def close(self) -> None: ...
