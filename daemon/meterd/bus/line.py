"""One exchange at a time: keep the silence, send, and tell the reply from all else that is heard."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import structlog

from meterd.bus.debts import Debt, Debts
from meterd.bus.link import Link, SettingsRefused
from meterd.config.site import Access
from meterd.modbus.framing import Framing
from meterd.modbus.pdu import Request, describe_exception
from meterd.modbus.replies import Cause, Kind, Match, Shape, damaged_reply, diagnose, echo_shape, find, shapes_for

TIMEOUTS_OWED = 4
# Longer than the pause between two pieces from a USB adapter.
_PIECE_PAUSE = 0.06
_MAX_HEARD = 1200
# Sleeping through the middle of a long reply saves a wake-up for each byte of it.
_BYTES_AWAKE = 5
# A processor is slow to wake from a long sleep and quick from a short one, so a silence is slept in two parts.
_WAKE_UP_TIME = 0.00015

_log = structlog.get_logger()


class Outcome(NamedTuple):
    """`data` is the reply's payload, or None with a `cause`. `at` is when the reply arrived or was given up."""

    at: float
    data: bytes | None = None
    cause: Cause | None = None
    detail: str = ""
    exception: int | None = None
    response_time: float | None = None


class Line:
    def __init__(self, link: Link, framing: Framing, on_stray: Callable[[int, Cause], None]) -> None:
        """`on_stray` is told of junk and late replies, with the address that they are put down to."""
        self._link, self._framing, self._on_stray = link, framing, on_stray
        self._debts = Debts()
        self._heard = b""
        self._transaction = 0
        self._last_byte_at = 0.0
        self._last_gap = 0.0
        self._last_address = 0
        self._asked_at: dict[int, float] = {}
        self._sends_count: dict[int, bool] = {}
        self._trace = _log.is_enabled_for(logging.DEBUG)
        self.echoes: bool | None = None

    def opened(self) -> None:
        """Nothing is known of a port just opened: it may be another adapter, on a line that was busy."""
        self._heard, self._last_byte_at = b"", self._link.now()
        self.echoes = False if self._framing.numbered else None

    def forget(self, address: int) -> None:
        self._sends_count.pop(address, None)

    def spaced_until(self, request: Request, access: Access) -> float:
        asked_at = self._asked_at.get(request.address)
        return asked_at + access.spacing if access.spacing and asked_at is not None else 0.0

    def owed_until(self, request: Request, access: Access, *, may_repeat: bool = False) -> float:
        """Until when an owed reply could be mistaken for this request's."""
        if not self._debts.owed_by(request.address):
            return 0.0
        shapes = self._shapes(request, access, self._transaction + 1)
        return self._debts.blocking(request, shapes, may_repeat=may_repeat)

    def _shapes(self, request: Request, access: Access, transaction: int) -> list[Shape]:
        kinds = [Kind.DATA]
        if access.optional_byte_count and (sends_count := self._sends_count.get(request.address)) is not True:
            kinds.insert(0 if sends_count is False else 1, Kind.COUNTLESS)
        return shapes_for(request, self._framing, transaction, kinds)

    async def listen(self, until: float) -> bool:
        """Between exchanges: whether anything was heard. It may return early."""
        if not await self._receive(until):
            return False
        while (match := find(self._heard, self._debts.shapes(), self._framing)) and match.data is not None:
            self._junk(self._take(match))
            self._late(match)
        return True

    async def wait_out_debts(self, until: float) -> None:
        """So that the next program to open the port is not handed a reply that was meant for this one."""
        while self._link.now() < min(until, self._debts.last_expiry) and not self._framing.numbered:
            await self.listen(min(until, self._debts.last_expiry))

    async def exchange(self, request: Request, access: Access) -> Outcome:
        """The caller has waited for `spaced_until` and `owed_until`."""
        link = self._link
        if access.serial:
            try:
                link.configure(access.serial)
            except SettingsRefused as refusal:
                return Outcome(link.now(), None, Cause.PORT, str(refusal))
        self._transaction += 1
        frame = self._framing.wrap(request.address, request.pdu, self._transaction)
        shapes = self._shapes(request, access, self._transaction)
        self._debts.expire(link.now())
        if not await self._keep_silence(access):
            detail = "the line never falls silent; look for a second master or a device stuck transmitting"
            return Outcome(link.now(), None, Cause.LINE_BUSY, detail)

        link.send(frame)
        sent = self._last_byte_at = self._asked_at[request.address] = link.now() + len(frame) * access.char_time
        if self._trace:
            _log.debug("sent", frame=frame.hex(" "))
        self._junk(self._heard)
        self._heard, self._last_gap, self._last_address = b"", access.gap, request.address
        on_wire = shapes[-2].size * access.char_time
        debt = Debt(request, shapes, sent + TIMEOUTS_OWED * access.timeout + on_wire + _PIECE_PAUSE)
        try:
            return await self._await_reply(debt, frame, access, sent, sent + access.timeout + on_wire)
        finally:
            if debt.until:
                self._debts.add(debt)

    async def _keep_silence(self, access: Access) -> bool:
        gap, link = max(access.gap, self._last_gap), self._link
        give_up = link.now() + gap + max(1.0, 300 * access.char_time)
        while True:
            quiet_at = self._last_byte_at + gap
            if await self.listen(quiet_at - _WAKE_UP_TIME * (link.now() < quiet_at - _WAKE_UP_TIME)):
                if link.now() > give_up:
                    return False
            elif link.now() >= quiet_at:
                return True

    async def _await_reply(self, debt: Debt, frame: bytes, access: Access, sent: float, due: float) -> Outcome:
        """Sets `debt.until` to 0 where the meter owes nothing afterwards."""
        link, request, shapes = self._link, debt.request, debt.shapes
        # Until the adapter is known not to echo, the first copy of the request is never the meter's.
        no_echo = self._framing.numbered or (request.is_mirrored and self.echoes is False)
        echo = [] if no_echo else [echo_shape(frame)]
        deadline, limit = due, due + min(2.0, shapes[-2].size * _PIECE_PAUSE)
        junk, doubtful_exception, ended = b"", None, False
        while True:
            match = find(self._heard, echo + shapes + self._debts.shapes(), self._framing, ended=ended)
            if match is None or match.data is None:
                if ended:
                    break
                if match and (to_come := match.end - len(self._heard)) > 3 * _BYTES_AWAKE:
                    await link.doze(min(limit, link.heard_at + (to_come - _BYTES_AWAKE) * access.char_time))
                if await self._receive(deadline):
                    deadline = min(limit, max(due, link.heard_at + _PIECE_PAUSE))
                    if match is None or match.end <= len(self._heard):
                        deadline = self._sooner_if_damaged(shapes, deadline)
                    ended = link.now() > limit
                else:
                    ended = link.now() >= deadline
                continue

            if ended and echo and self.echoes is not False and frame.startswith(self._heard[match.start :]):
                break  # what passes for a reply may be an echo that lost its end
            junk += self._take(match)
            claimants = self._debts.claimants(match.shape)
            if match.shape.kind is Kind.ECHO:
                echo = []
                self.echoes = self.echoes if request.is_mirrored else True
            elif match.shape not in shapes:
                self._late(match)
            elif claimants - {request}:
                doubtful_exception = match  # exceptions all look alike: wait for a better answer
            else:
                if claimants:
                    self._debts.settle(match.shape)  # one of the two replies is still to come
                else:
                    debt.until = 0.0
                    self._last_byte_at = link.heard_at  # a reply proves that the request has left
                self._junk(junk)
                self._learn_no_echo(request, echo, junk, frame)
                if access.optional_byte_count and not ended:
                    self._learn_byte_count(request, match)
                return self._answer(match, sent, access)

        junk, self._heard = junk + self._heard, b""
        if doubtful_exception:
            return self._answer(doubtful_exception, sent, access)
        if not junk:
            self._learn_no_echo(request, echo, junk, frame)
        cause, detail = diagnose(junk, request, shapes, self._framing)
        if deadline < due and not self._debts:
            debt.until = due  # the damaged frame was the reply, as nobody else owes one
        if cause is Cause.TIMEOUT and not junk and not echo and not no_echo:
            detail += " (only the adapter's echo was heard)"
        return Outcome(link.now(), None, cause, detail)

    def _sooner_if_damaged(self, shapes: list[Shape], deadline: float) -> float:
        """A whole reply with a bad checksum need not hold the line for the rest of the timeout."""
        if damaged_reply(self._heard, [shape for shape in shapes if shape.kind is Kind.DATA]):
            return min(deadline, self._link.heard_at + _PIECE_PAUSE)
        return deadline

    def _answer(self, match: Match, sent: float, access: Access) -> Outcome:
        at = self._link.heard_at
        waited = max(0.0, at - sent - match.shape.size * access.char_time)
        if match.shape.kind is Kind.EXCEPTION and match.data:
            return Outcome(at, None, Cause.EXCEPTION, describe_exception(match.data[0]), match.data[0], waited)
        return Outcome(at, match.data, response_time=waited)

    def _learn_no_echo(self, request: Request, echo_awaited: list[Shape], junk: bytes, frame: bytes) -> None:
        # More junk than this might have been an echo, damaged.
        if self.echoes is None and request.is_read and echo_awaited and len(junk) < len(frame) // 2:
            self.echoes = False

    def _learn_byte_count(self, request: Request, match: Match) -> None:
        """Only from a reply that cannot be read both ways: a countless one and a stray 00 can."""
        if match.shape.kind is Kind.COUNTLESS and match.data and match.data[0] != request.data_size:
            self._sends_count[request.address] = False
        elif match.shape.kind is Kind.DATA and match.data is not None and request.function in (3, 4):
            pdu = bytes([request.function, request.data_size]) + match.data
            if self._framing.wrap(request.address, pdu)[-1]:
                self._sends_count[request.address] = True

    async def _receive(self, until: float) -> bool:
        data = await self._link.receive(until)
        if data:
            self._heard = (self._heard + data)[-_MAX_HEARD:]
            self._last_byte_at = max(self._last_byte_at, self._link.heard_at)
            if self._trace:
                _log.debug("heard", frame=data.hex(" "))
        return bool(data)

    def _take(self, match: Match) -> bytes:
        """Removes the frame from what was heard, and returns what came before it."""
        before, self._heard = self._heard[: match.start], self._heard[match.end :]
        return before

    def _late(self, match: Match) -> None:
        for address in {request.address for request in self._debts.claimants(match.shape)}:
            self._on_stray(address, Cause.LATE)
        self._debts.settle(match.shape)

    def _junk(self, junk: bytes) -> None:
        if junk:
            self._on_stray(self._last_address, Cause.JUNK)

    def take_unclaimed(self) -> bytes:
        """What has been heard since the last exchange and belongs to nobody."""
        unclaimed, self._heard = self._heard, b""
        return unclaimed
