"""HMAC-SHA-256 (RFC 2104), which MicroPython does not have."""

from hashlib import sha256

from micropython import const

_BLOCK_BYTES = const(64)


class Hmac:
    def __init__(self, key: bytes) -> None:
        if len(key) > _BLOCK_BYTES:
            key = sha256(key).digest()
        key += bytes(_BLOCK_BYTES - len(key))
        self._inner = bytes(byte ^ 0x36 for byte in key)
        self._outer = bytes(byte ^ 0x5C for byte in key)

    def digest(self, *parts: bytes) -> bytes:
        inner, outer = sha256(self._inner), sha256(self._outer)
        for part in parts:
            inner.update(part)
        outer.update(inner.digest())
        return outer.digest()

    def confirms(self, tag: bytes, *parts: bytes) -> bool:
        """Whether the digest starts with `tag`, in a time that does not tell where they differ."""
        difference = 0
        for given, right in zip(tag, self.digest(*parts)):
            difference |= given ^ right
        return bool(tag) and not difference
