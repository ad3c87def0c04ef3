"""Finds a request's reply among the bytes heard, by length and checksum alone.

A request fixes the few shapes that its reply can take. Pauses mean nothing here, because USB adapters
deliver in pieces, and nothing is trimmed, because a checksum can end in 00.
"""

from collections.abc import Iterable
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from meterd.modbus.framing import RTU, Framing
from meterd.modbus.pdu import EXCEPTION_FLAG, Function, Request


class Cause(StrEnum):
    """What is counted against a meter."""

    TIMEOUT = "timeout"
    CRC = "crc"
    JUNK = "junk"
    LATE = "late"
    EXCEPTION = "exception"
    WRONG_ADDRESS = "wrong_address"
    WRONG_FUNCTION = "wrong_function"
    WRONG_LENGTH = "wrong_length"
    LINE_BUSY = "line_busy"
    PORT = "port"


class Kind(Enum):
    ECHO = auto()
    DATA = auto()
    COUNTLESS = auto()  # data without its byte count
    EXCEPTION = auto()


class Shape(NamedTuple):
    kind: Kind
    opening: bytes
    size: int
    data_offset: int  # within the PDU


class Match(NamedTuple):
    """`data` is None while the frame that starts here is still arriving."""

    shape: Shape
    start: int
    data: bytes | None

    @property
    def end(self) -> int:
        return self.start + self.shape.size


def shapes_for(request: Request, framing: Framing, transaction: int, kinds: Iterable[Kind]) -> list[Shape]:
    """The shapes of a reply, the likeliest first. `kinds` lists the forms of data to accept."""
    function = request.function
    forms: list[tuple[Kind, bytes, int, int]] = []
    if request.is_read:
        for kind in kinds:
            if kind is Kind.DATA:
                forms.append((kind, bytes([function, request.data_size]), 2 + request.data_size, 2))
            elif function >= Function.READ_HOLDING:
                forms.append((kind, bytes([function]), 1 + request.data_size, 1))
    elif function == Function.IDENTIFY:
        forms += [(Kind.DATA, bytes([function, count]), 2 + count, 2) for count in range(1, 252)]
    else:
        reply = request.pdu if request.is_mirrored else request.pdu[:5]
        forms.append((Kind.DATA, reply, len(reply), 1))
    forms.append((Kind.EXCEPTION, bytes([function | EXCEPTION_FLAG]), 2, 1))
    return [
        Shape(kind, framing.opening(request.address, start, size, transaction), framing.size(size), offset)
        for kind, start, size, offset in forms
    ]


def echo_shape(frame: bytes) -> Shape:
    return Shape(Kind.ECHO, frame, len(frame), 0)


def confusable(one: list[Shape], other: list[Shape]) -> bool:
    """Whether data sent in answer to one request could pass for the other's."""
    return any(
        a.opening.startswith(b.opening) or b.opening.startswith(a.opening)
        for a in one
        for b in other
        if Kind.EXCEPTION not in (a.kind, b.kind)
    )


def find(heard: bytes, shapes: Iterable[Shape], framing: Framing, *, ended: bool = False) -> Match | None:
    """The earliest frame in `heard`; of two at one place, the shape listed first.

    A frame still arriving hides what seems to lie inside it, until the caller says the wait has `ended`.
    """
    best: Match | None = None
    for shape in shapes:
        # An echo is recognised early: part of one can pass for a short reply.
        needle = shape.opening[:2] if shape.kind is Kind.ECHO else shape.opening
        start = heard.find(needle)
        while start >= 0 and (best is None or start < best.start):
            piece = heard[start : start + shape.size]
            if piece.startswith(shape.opening[: len(piece)]):
                if len(piece) < shape.size:
                    if not ended:
                        best = Match(shape, start, None)
                elif frame := framing.unwrap(piece):
                    best = Match(shape, start, frame.pdu[shape.data_offset :])
            start = heard.find(needle, start + 1)
    return best


def damaged_reply(heard: bytes, shapes: Iterable[Shape]) -> bytes | None:
    """Bytes that begin like the reply and are as long, when `find` has found nothing intact."""
    for shape in shapes:
        start = heard.find(shape.opening)
        if start >= 0 and start + shape.size <= len(heard):
            return heard[start : start + shape.size]
    return None


def diagnose(heard: bytes, request: Request, shapes: list[Shape], framing: Framing) -> tuple[Cause, str]:
    """Why `heard` is not the reply, in words for whoever must mend it."""
    if not heard:
        return Cause.TIMEOUT, "no reply; check the meter's power, address, baud rate and the A/B wires"
    shown = heard[:24].hex(" ") + (" ..." if len(heard) > 24 else "")
    for address, pdu in framing.frames_in(heard):
        if address != request.address:
            return Cause.WRONG_ADDRESS, f"a frame came from address {address}; is there a second master?"
        if pdu[0] & ~EXCEPTION_FLAG != request.function:
            return Cause.WRONG_FUNCTION, f"the reply is to function {pdu[0] & ~EXCEPTION_FLAG} ({shown})"
        return Cause.WRONG_LENGTH, f"the reply does not fit the request ({shown}); check the profile"
    if frame := damaged_reply(heard, shapes):
        if framing is RTU and RTU.unwrap(frame[:-2] + frame[:-3:-1]):
            return (Cause.CRC, "the CRC bytes are swapped (high byte first); look for that setting in the meter")
        return Cause.CRC, f"bad CRC ({shown}); suspect noise, termination or two meters on one address"
    if any(shape.opening in heard for shape in shapes):
        return Cause.WRONG_LENGTH, f"the reply was cut short ({shown}); check wiring and termination"
    if len(heard) < 4:
        return Cause.TIMEOUT, f"no reply, only stray bytes ({shown}); check the meter's power and address"
    return Cause.JUNK, f"garbage in place of a reply ({shown}); check baud rate, parity and the A/B wires"
