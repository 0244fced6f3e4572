"""The log reader, on the fixtures with damage, and with nonsense under sound checksums.

Each call must answer or give a one-line error, and damage must never change a sample.
"""

import json
import zlib
from base64 import b64decode, b64encode
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from neurorelay import NeurorelayError
from neurorelay.cli.files import _facts
from neurorelay.recording import Recording, documents, log, verify
from neurorelay.recording.logfile import as_block, file_name
from neurorelay_protocol.messages import EventCode, Stream
from neurorelay_protocol.packets import Block, encode_block
from neurorelay_protocol.parser import Parser

from . import wild

_READ_SAMPLES = 300  # the time line may be years long


class Document(NamedTuple):
    block: Block
    topic: str
    content: Any


Item = Block | Document


def run(dice: Random) -> None:
    source = dice.choice(sorted(wild.FIXTURES.glob("recording-*/*.nrl")))
    only_damaged = not dice.randrange(5)
    if only_damaged:
        content = wild.data(dice, wild.data(dice, source.read_bytes()))
    else:
        items = list(take_apart(source))
        for _ in range(dice.randint(1, 3)):
            dice.choice((_block, _block, _order, _document, _document, _packed))(dice, items)
        content = put_together(items)
    with TemporaryDirectory() as folder, by_index(bool(dice.randrange(2))):
        Path(folder, file_name(0)).write_bytes(content)
        examine(Path(folder))
        if only_damaged:
            _compare(Path(folder), source)


def by_index(wanted: bool = True) -> Any:
    """Have a small recording opened as a large one is."""
    return patch.object(log, "FULL_SCAN_BYTES", 0 if wanted else log.FULL_SCAN_BYTES)


def examine(path: Path) -> None:
    with suppress(NeurorelayError):
        verify(path)
    with suppress(NeurorelayError):
        recording = Recording(path)
        for look in (_read, _events, _info, _decisions, _preview):
            with suppress(NeurorelayError):
                look(recording)
        edges = [edge for gap in recording.gaps for edge in (gap.start, gap.stop)]
        assert all(a <= b for a, b in pairwise([0, *edges, recording.samples])), "gaps overlap"


def _read(recording: Recording) -> None:
    for start in {0, max(0, recording.samples - _READ_SAMPLES)}:
        stop = min(start + _READ_SAMPLES, recording.samples)
        uv = recording.read(start, stop)
        assert len(uv) == stop - start or stop > recording.samples
        recording.times(min(start, recording.samples), stop)
        if recording.has_spikes:
            recording.spikes(min(start, recording.samples), stop)


def _events(recording: Recording) -> None:
    assert all(a.sample <= b.sample for a, b in pairwise(recording.events))


def _info(recording: Recording) -> None:
    json.dumps(recording.info())
    _facts(recording)


def _decisions(recording: Recording) -> None:
    for rule in recording.rules:
        recording.decisions(rule)


def _preview(recording: Recording) -> None:
    if preview := recording.preview:
        preview.read(0, _READ_SAMPLES)


def _compare(damaged: Path, source: Path) -> None:
    with suppress(NeurorelayError):
        recording = Recording(damaged)
        if not recording.recovered:  # an estimate depends on its neighbours
            uv = recording.read()
            came = ~np.isnan(uv)
            assert np.array_equal(uv[came], Recording(source).read(0, len(uv))[came]), "misread"


@cache
def take_apart(path: Path) -> tuple[Item, ...]:
    items: list[Item] = []
    assembler = documents.Assembler()
    for block in filter(None, map(as_block, Parser().feed(path.read_bytes()))):
        part = block.stream == Stream.DOCUMENTS and documents.parse_part(block.payload)
        if not part:
            items.append(block)
        elif text := assembler.add(part):
            content = json.loads(text)
            if part.topic == documents.INDEX_TOPIC:
                content["offset"] = Ellipsis
            items.append(Document(block, part.topic, content))
    return tuple(items)


def put_together(items: list[Item]) -> bytes:
    """With every checksum right, and an index that lies where it says."""
    out = bytearray()
    for item in items:
        if isinstance(item, Block):
            out += encode_block(item)
            continue
        content = item.content
        if isinstance(content, dict) and content.get("offset") is Ellipsis:
            content = content | {"offset": len(out)}
        for payload in documents.split(item.topic, wild.as_json(content)):
            out += encode_block(item.block._replace(payload=payload))
    return bytes(out)


def _block(dice: Random, items: list[Item]) -> None:
    at = dice.randrange(len(items))
    item = items[at]
    if isinstance(item, Document):
        items[at] = item._replace(block=wild.block(dice, item.block))
    elif item.payload[:1] == bytes([EventCode.DECISIONS]) and item.payload.endswith(b"}"):
        head, brace, rest = item.payload.partition(b"{")
        try:
            text = wild.as_json(wild.value(dice, json.loads(brace + rest)))
        except (ValueError, RecursionError):
            return  # it is wild already
        items[at] = item._replace(payload=(head + text.encode())[:8000])
    else:
        items[at] = wild.block(dice, item)


def _order(dice: Random, items: list[Item]) -> None:
    at = dice.randrange(len(items))
    item = items.pop(at) if dice.randrange(2) else items[at]
    if dice.randrange(3):
        items.insert(dice.randrange(len(items)), item)


def _document(dice: Random, items: list[Item]) -> None:
    """Every copy changes alike, or the reader would just take a sound one."""
    found = [item for item in items if isinstance(item, Document)]
    chosen = dice.choice(found + found[-1:] * len(found))  # the index, half of the time
    content = wild.value(dice, chosen.content)
    for at, item in enumerate(items):
        if isinstance(item, Document) and item[1:] == chosen[1:]:
            items[at] = item._replace(content=content)


def _packed(dice: Random, items: list[Item]) -> None:
    """Inside the index's compressed tables."""
    index = items[-1]
    try:
        assert isinstance(index, Document)
        name, run = dice.choice(("events", "clocks", "pulses")), index.content["runs"][0]
        table = zlib.decompress(b64decode(run[name])) if name in run else b""
        run = run | {name: b64encode(zlib.compress(wild.data(dice, table))).decode()}
    except (AssertionError, LookupError, TypeError, ValueError, zlib.error):
        return  # it is wild already
    items[-1] = index._replace(content=index.content | {"runs": [run]})
