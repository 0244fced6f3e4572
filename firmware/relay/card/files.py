"""The commands of an offload."""

from struct import pack

from micropython import const

from .. import codec, wire
from .. import codec_card as card
from ..checks import Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .log import Log
    from .volume import Volume

_LISTED = const(64)
_MAX_READ_BYTES = const(2048)


def answer(command: object, volume: "Volume", log: "Log | None") -> "bytearray | None":
    if isinstance(command, card.ListFiles):
        return _list(command, volume, log)
    if isinstance(command, card.ReadFile):
        return _read(command, volume)
    assert isinstance(command, card.EraseFile)
    if log and command.number == log.number:
        raise Refusal(codec.ERROR_WRONG_STATE, "that file is being written; stop the run first")
    volume.erase(command.number)
    return None


def _list(command: card.ListFiles, volume: "Volume", log: "Log | None") -> bytearray:
    entries = b""
    for index, (number, size) in enumerate(volume.files()):
        if index >= command.skip + _LISTED:
            break
        if index >= command.skip:
            entries += pack("<II", number, log.written if log and number == log.number else size)
    return wire.packet(card.FILE_LIST, card.encode_file_list(command.request, entries))


def _read(command: card.ReadFile, volume: "Volume") -> bytearray:
    """Built in place: the heap may have no room for copies."""
    if command.length > _MAX_READ_BYTES:
        raise Refusal(codec.ERROR_UNSUPPORTED, "a read takes up to 2048 bytes")
    packet = bytearray(16 + command.length)
    packet[8:12] = pack("<I", command.request)
    end = 12 + volume.read(command.number, command.offset, memoryview(packet)[12:-4])
    wire.put_header(packet, card.FILE_PART, end - 8)
    wire.append_crc(packet, end)
    return packet if end + 4 == len(packet) else packet[: end + 4]
