"""A register port as a datasheet draws it, a letter a bit: for the driver and for the emulator."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from ..base import Chip, Register
from ..model import ChipModel
from .schema import Spi, fault

_LONGEST_BITS = 64
_WIDEST_DATA_BITS = 32


class Word:
    """One transfer: 0 and 1 are fixed, a is the address, d the data, and x anything."""

    def __init__(self, key: str, text: str, lsb_first: bool) -> None:
        self.letters = letters = "".join(text.lower().replace("_", " ").split())
        self._step = -1 if lsb_first else 1
        if set(letters) - set("01adx") or not {"a", "d"} <= set(letters):
            raise fault(
                key,
                "needs a letter a bit: 0 or 1 where it is fixed, a for the address, d for the "
                'data and x for the rest; write it like "1 aaaaaaa dddddddd"',
            )
        if len(letters) % 8 or len(letters) > _LONGEST_BITS:
            raise fault(key, f"has {len(letters)} bits; give whole bytes, and 8 at most")
        self.size = len(letters) // 8

    def bits(self, letter: str) -> int:
        return self.letters.count(letter)

    def encode(self, address: int, data: int, fixed: bool = True) -> bytes:
        values = {"a": address, "d": data}
        digits = {k: iter(f"{v:0{self.bits(k)}b}"[:: self._step]) for k, v in values.items()}
        bits = (next(digits[k]) if k in digits else "01"[fixed and k == "1"] for k in self.letters)
        return int("".join(bits), 2).to_bytes(self.size)

    def value(self, letter: str, raw: bytes) -> int:
        digits = "".join(bit for each, bit in self._beside(raw) if each == letter)
        return int(digits[:: self._step] or "0", 2)

    def begins(self, raw: bytes) -> bool:
        """Whether these bytes are this word, or the start of it."""
        fixed = (each == bit for each, bit in self._beside(raw) if each in "01")
        return len(raw) <= self.size and all(fixed)

    def _beside(self, raw: bytes) -> list[tuple[str, str]]:
        return list(zip(self.letters, "".join(f"{byte:08b}" for byte in raw), strict=False))


class Port:
    def __init__(self, spi: Spi) -> None:
        self.mode, self.clock_hz = spi.mode, spi.clock_hz
        self.write = write = Word("spi.write", spi.write, spi.bit_order == "lsb-first")
        self.read = read = Word("spi.read", spi.read, spi.bit_order == "lsb-first")
        self.address_bits, self.data_bits = write.bits("a"), write.bits("d")
        if self.data_bits > _WIDEST_DATA_BITS:
            raise fault("spi.write", f"has {self.data_bits} data bits; give 32 at most")
        if (read.bits("a"), read.bits("d")) != (self.address_bits, self.data_bits):
            raise fault("spi.read", "differs from spi.write; give both as many a and as many d")
        if read.letters.rindex("a") > read.letters.index("d"):
            raise fault("spi.read", "has data before its address; put every a before the first d")
        if not any(
            {*pair} == {"0", "1"} for pair in zip(write.letters, read.letters, strict=False)
        ):
            raise fault("spi.read", "looks like a write; give one a 0 where the other has a 1")

    def written(self, sent: bytes) -> tuple[int, int] | None:
        """The address and the value, where this is a whole write."""
        word = self.write
        is_write = len(sent) == word.size and word.begins(sent)
        return (word.value("a", sent), word.value("d", sent)) if is_write else None

    def check_addresses(self, registers: Mapping[str, Register], given: Mapping) -> None:
        """Of two at one address, the one that the file has `given` is blamed."""
        owners: dict[int, str] = {}
        for name in sorted(registers, key=lambda name: name in given):
            key, address = f"registers.{name}.address", registers[name].address
            if address >> self.address_bits:
                most = (1 << self.address_bits) - 1
                raise fault(key, f"does not fit SPI's {self.address_bits} bits; give 0 to {most}")
            if owners.setdefault(address, name) != name:
                raise fault(key, f"is also that of {owners[address]}; give each its own")


class PortedChip(Chip):
    _port: ClassVar[Port]

    def spi_read(self, register: str) -> bytes:
        return self._port.read.encode(self.registers[register].address, 0)

    def spi_write(self, register: str, value: int) -> bytes:
        return self._port.write.encode(self.registers[register].address, value)

    def spi_answer(self, value: int) -> tuple[bytes, bytes]:
        word, ones = self._port.read, (1 << self._port.data_bits) - 1
        return word.encode(0, value, fixed=False), word.encode(0, ones, fixed=False)

    def spi_value(self, received: bytes) -> int:
        return self._port.read.value("d", received)

    def _written(self, sent: bytes) -> tuple[str, int] | None:
        address, value = self._port.written(sent) or (None, 0)
        found = (name for name, each in self.registers.items() if each.address == address)
        return next(((name, value) for name in found), None)


class PortedModel(ChipModel):
    def __init__(self, registers: Mapping[str, Register], port: Port) -> None:
        super().__init__(registers)
        self._port, self.spi_mode = port, port.mode
        self._shifting_out = b""

    @abstractmethod
    def _read(self, address: int) -> int: ...

    @abstractmethod
    def _write(self, address: int, value: int) -> None: ...

    def _exchange(self, sent: bytes, byte: int) -> int:
        word, heard = self._port.read, sent + bytes([byte])
        first = word.letters.index("d") // 8
        if len(sent) < first or not word.begins(heard):
            return 0
        if len(sent) == first:  # copied once, so that a read never mixes two values
            self._shifting_out = word.encode(0, self._read(word.value("a", heard)), fixed=False)
        return self._shifting_out[len(sent)]

    def deselect(self, sent: bytes) -> None:
        if written := self._port.written(sent):
            self._write(*written)
