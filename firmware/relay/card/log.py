"""Writes one run's packets to files: in whole sectors, each once, into space that is allocated."""

from binascii import crc32
from struct import pack

from micropython import const

from .. import codec, wire
from ..codec_card import CARD_FULL
from . import plan
from .sd import CardError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..hardware import Board, Buffer
    from ..ledger import Ledger
    from .volume import Volume

_STEP_BYTES = const(1048576)
_REPEAT_BYTES = const(4194304)
_PADDING = const(0xFF)
_EMPTY_PACKET_BYTES = const(12)


class Log:
    def __init__(
        self, volume: "Volume", board: "Board", plan_name: str, file_bytes: int, resumed: bool
    ) -> None:
        self.volume = volume
        self._plan_name = plan_name
        self._board = board
        self._file_bytes = file_bytes
        self._resumed = resumed
        self._sector = memoryview(bytearray(512))
        self._held = 0
        self._open()

    def add(self, ledger: "Ledger", packet: "Buffer") -> None:
        # Room is left for the padding that ends the file.
        if self.written and self.written + self._held + len(packet) + 524 > self._file_bytes:
            self.close()
            self._open()
        if self.written >= self._describe_at:
            self._describe(ledger)
        # A model is long, so it goes a part at a time for as long as samples are waiting.
        while self._put_model_part(ledger) and ledger.closed:
            pass
        self._put(packet)

    def open_with_model(self, ledger: "Ledger") -> None:
        """Before the run, so that even one which is cut short can be read. `add` repeats it."""
        if plan.model_part(self._board, self._plan_name, 0)[1]:
            self._describe(ledger)
            while self._put_model_part(ledger):
                pass
            self._model_at = 0
            self.flush()

    def flush(self) -> None:
        if self._held:
            self._put(wire.packet(_PADDING, bytes(-(self._held + _EMPTY_PACKET_BYTES) % 512)))
        self.volume.card.settle()

    def close(self) -> None:
        self.flush()
        self._file.close()
        self.volume.card.settle()

    def _open(self) -> None:
        if not self.volume.free_bytes():
            raise CardError(CARD_FULL)
        self.number, self._file = self.volume.create()
        self.written = self._allocated = self._describe_at = self._model_at = 0
        self._allocate()
        self.volume.card.settle()

    def _allocate(self) -> None:
        """A power cut takes what was written beyond the size in the folder, so that goes first."""
        file, before = self._file, self._allocated
        # Seeking allocates, and stops short in silence if the card is full or fails.
        self._allocated = file.seek(before + min(_STEP_BYTES, self._file_bytes))
        file.flush()
        file.seek(self.written)
        self.volume.forget_reader()
        if self._allocated <= before:
            raise CardError(CARD_FULL)

    def _describe(self, ledger: "Ledger") -> None:
        self._describe_at = self.written + _REPEAT_BYTES
        sequence = 0
        for kind, payload in plan.records(self._board, self._plan_name):
            if kind == codec.BLOCK:
                self._put(ledger.packet(codec.STREAM_DOCUMENTS, sequence, 0, 0, 0, payload))
                sequence += 1
        cause = ("power", "soft", "watchdog", "crash")[self._board.reset_cause]
        resumed = "true" if self._resumed else "false"
        text = ('{"reset_cause":"' + cause + '","resumed":' + resumed).encode()
        text += (',"file":' + str(self.number) + "}").encode()
        payload = b"\x04boot" + pack("<IHH", crc32(text), 0, 1) + text
        self._put(ledger.packet(codec.STREAM_DOCUMENTS, sequence, 0, 0, 0, payload))

    def _put_model_part(self, ledger: "Ledger") -> bool:
        if self._model_at >= 0:
            self._model_at, part = plan.model_part(self._board, self._plan_name, self._model_at)
            if part:
                self._put(ledger.packet(codec.STREAM_DOCUMENTS, self._model_at, 0, 0, 0, part))
        return self._model_at >= 0

    def _put(self, packet: "Buffer") -> None:
        rest, held = memoryview(packet), self._held
        if held:
            count = min(512 - held, len(rest))
            self._sector[held : held + count] = rest[:count]
            self._held += count
            if self._held < 512:
                return
            self._write(self._sector)
            rest = rest[count:]
        whole = len(rest) & ~511
        self._write(rest[:whole])
        self._held = len(rest) - whole
        self._sector[: self._held] = rest[whole:]

    def _write(self, sectors: memoryview) -> None:
        while self.written + len(sectors) > self._allocated:
            self._allocate()
        self._file.write(sectors)
        self.written += len(sectors)
