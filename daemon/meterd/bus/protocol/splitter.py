"""Finds the next request or reply among the bytes heard, both when meterd polls and when it listens."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from meterd.modbus.framing import Framing
from meterd.modbus.replies import Kind, Match, Shape, find
from meterd.modbus.requests import Heard, find_request


class Split(NamedTuple):
    """If there is a `request`, it comes first. `reply` may still be arriving."""

    request: Heard | None
    reply: Match | None


def split(
    heard: bytes,
    shapes: Iterable[Shape],
    framing: Framing,
    *,
    ended: bool,
    has_another_master: bool,
    is_a_request: Callable[[Heard], bool] = lambda _: False,
) -> Split:
    """`is_a_request` decides where the very same bytes are a sound request and a reply that is owed."""
    reply = find(heard, shapes, framing, ended=ended)
    may_be_a_request = reply is not None and reply.shape.kind is Kind.DATA and has_another_master
    if reply and reply.start == 0 and not may_be_a_request:
        return Split(None, reply)
    request = find_request(heard, framing, before=reply.start + 1 if reply else None)
    if request is None or reply is None or request.start < reply.start:
        return Split(request, reply)
    # A request and a stray 00 have a sound checksum too. Taken for a reply, they would be an invented value.
    is_request = may_be_a_request and (reply.end == request.end + 1 or is_a_request(request))
    return Split(request if is_request else None, reply)
