"""Finds a request's reply among the bytes heard, by length and checksum alone.

A request fixes the few shapes that its reply can take. Pauses mean nothing here, because USB adapters
deliver in pieces, and nothing is trimmed, because a checksum can end in 00.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from meterd.modbus.framing import Framing
from meterd.modbus.pdu import EXCEPTION_FLAG, READ_DEVICE_NAMES, Function, Request
from meterd.modbus.quirks import Quirks

_STANDARD = Quirks()


class Kind(Enum):
    ECHO = auto()
    DATA = auto()
    COUNTLESS = auto()  # data without its byte count
    EXCEPTION = auto()


class Shape(NamedTuple):
    """A frame of `size` bytes that begins with `opening`, except at the `ignored` places, where that has zeros."""

    kind: Kind
    opening: bytes
    size: int
    data_offset: int  # within the PDU
    ignored: tuple[int, ...] = ()
    swapped_crc: bool = False

    def begins(self, piece: bytes) -> bool:
        """Whether the frame could begin so."""
        if self.ignored:
            piece = bytes(0 if place in self.ignored else byte for place, byte in enumerate(piece))
        return piece.startswith(self.opening[: len(piece)])


class Match(NamedTuple):
    """`data` is None while the frame that starts here is still arriving."""

    shape: Shape
    start: int
    data: bytes | None

    @property
    def end(self) -> int:
        return self.start + self.shape.size


def _forms(request: Request, quirks: Quirks) -> Iterator[tuple[Kind, bytes, int, int]]:
    """Each PDU that could answer: its kind, how it begins, its size, and where its data begins."""
    function, size = bytes([request.function]), request.data_size
    if request.is_read:
        if quirks.wide_byte_count:
            for count in dict.fromkeys((size.to_bytes(2), request.pdu[3:5])):
                yield Kind.DATA, function + count, 3 + size, 3
        else:
            yield Kind.DATA, function + bytes([size]), 2 + size, 2
        if quirks.optional_byte_count and request.function >= Function.READ_HOLDING:
            yield Kind.COUNTLESS, function, 1 + size, 1
    elif request.function == Function.IDENTIFY:
        yield from ((Kind.DATA, function + bytes([count]), 2 + count, 2) for count in range(1, 252))
    elif request.pdu.startswith(READ_DEVICE_NAMES):  # it has no byte count, so only the checksum shows its end
        yield from ((Kind.DATA, READ_DEVICE_NAMES, size, len(READ_DEVICE_NAMES)) for size in range(7, 254))
    else:
        reply = request.pdu if request.is_mirrored else request.pdu[:5]
        yield Kind.DATA, reply, len(reply), 1
    yield Kind.EXCEPTION, bytes([request.function | EXCEPTION_FLAG]), 2, 1


@lru_cache(maxsize=512)
def shapes_for(
    request: Request, framing: Framing, transaction: int = 0, quirks: Quirks = _STANDARD
) -> tuple[Shape, ...]:
    """The shapes of a reply, the likeliest first and the exception last."""
    ignored, shapes = framing.ignored(quirks), []
    for kind, start, size, offset in _forms(request, quirks):
        opening = framing.opening(request.address, start, size, transaction)
        opening = bytes(0 if place in ignored else byte for place, byte in enumerate(opening))
        shapes.append(Shape(kind, opening, framing.size(size), offset, ignored, quirks.swapped_crc))
    return tuple(shapes)


def reply_size(shapes: tuple[Shape, ...]) -> int:
    """The bytes to allow time for. Of what `shapes_for` gave, that is the last shape before the exception's."""
    return shapes[-2].size


def echo_shape(frame: bytes) -> Shape:
    return Shape(Kind.ECHO, frame, len(frame), 0)


def confusable(one: Iterable[Shape], other: Iterable[Shape]) -> bool:
    """Whether data sent in answer to one request could pass for the other's."""
    others = [shape for shape in other if shape.kind is not Kind.EXCEPTION]
    return any(a.begins(b.opening) or b.begins(a.opening) for a in one if a.kind is not Kind.EXCEPTION for b in others)


def find(heard: bytes, shapes: Iterable[Shape], framing: Framing, *, ended: bool = False) -> Match | None:
    """The earliest frame in `heard`; of two at one place, the shape listed first.

    A frame still arriving hides what seems to lie inside it, until the caller says the wait has `ended`.
    """
    best: Match | None = None
    for shape in shapes:
        lead = shape.ignored[-1] + 1 if shape.ignored else 0
        # An echo is recognised early: part of one can pass for a short reply.
        needle = shape.opening[:2] if shape.kind is Kind.ECHO else shape.opening[lead:]
        start = heard.find(needle, lead) - lead
        while start >= 0 and (best is None or start < best.start):
            piece = heard[start : start + shape.size]
            if shape.begins(piece):
                if len(piece) < shape.size:
                    if not ended:
                        best = Match(shape, start, None)
                elif shape.kind is Kind.ECHO:
                    best = Match(shape, start, b"")
                elif (pdu := framing.pdu_of(piece, shape.swapped_crc)) is not None:
                    best = Match(shape, start, pdu[shape.data_offset :])
            start = heard.find(needle, start + lead + 1) - lead
    return best


def damaged_reply(heard: bytes, shapes: Iterable[Shape]) -> bytes | None:
    """Bytes that begin like the reply and are as long, when `find` has found nothing intact."""
    for shape in shapes:
        start = heard.find(shape.opening)
        if start >= 0 and start + shape.size <= len(heard):
            return heard[start : start + shape.size]
    return None
