"""Finds the model that a board has written among a recording's blocks."""

import zlib

from neurorelay_protocol.messages import Stream

from ..chips.trained import MAX_BYTES, Trained
from ..recording import documents
from .card_files import Head
from .sources import Source


def card_model(source: Source, heads: list[Head], digest: str) -> Trained | None:
    """The first file opens with it. Where that copy is damaged, later ones supply the parts."""
    assembler = documents.Assembler()
    for head in heads:
        cursor = source.cursor(head.file)
        while series := cursor.take() or cursor.find(head.key, cursor.offset + source.search_bytes):
            block = series.first
            part = documents.parse_part(block.payload) if block.stream == Stream.DOCUMENTS else None
            if not part or part.topic != documents.CARD_MODEL_TOPIC:
                continue
            if (packed := assembler.add_bytes(part)) and (text := _unpacked(packed)):
                trained = Trained.from_json(text, "its model")
                if trained.digest == digest:
                    return trained
    return None


def _unpacked(packed: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(packed, MAX_BYTES)
    except zlib.error:
        return None
