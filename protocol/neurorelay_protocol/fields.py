"""A plain view of a construct definition, for the generators of code and of the reference."""

from typing import Any, Literal, NamedTuple

from construct import Bytes, FocusedSeq, FormatField, GreedyBytes, Renamed, Struct

from .messages import Blob, Text


class Field(NamedTuple):
    name: str
    doc: str
    shape: Literal["number", "bytes", "blob", "text", "array", "rest"]
    size: int = 0
    """Bytes in the field, or in the length or count that opens it."""
    code: str = ""
    """A number's `struct` code."""
    item: Any = None
    """An array's Struct."""


def describe(body: Struct) -> list[Field]:
    return [_describe(field) for field in body.subcons]


def _describe(field: Any) -> Field:
    name, doc, inner = field.name, field.docs, _unwrap(field)
    if isinstance(inner, FormatField):
        return Field(name, doc, "number", inner.length, inner.fmtstr[1:])
    if isinstance(inner, Bytes):
        return Field(name, doc, "bytes", inner.length)
    if inner is Blob:
        return Field(name, doc, "blob", 2)
    if inner is Text:
        return Field(name, doc, "text", 1)
    if inner is GreedyBytes:
        return Field(name, doc, "rest")
    if isinstance(inner, FocusedSeq):  # what PrefixedArray is made of
        count, items = (_unwrap(part) for part in inner.subcons)
        return Field(name, doc, "array", count.sizeof(), item=items.subcon)
    raise TypeError(f"{name}: teach fields.py and generate.py about {type(inner).__name__}")


def _unwrap(field: Any) -> Any:
    while isinstance(field, Renamed):
        field = field.subcon
    return field
