"""Answers a Modbus client's request: from a fresh reply if one covers it, and else from the meter."""

import asyncio
import struct
import time
from collections import Counter
from collections.abc import Callable, Mapping

from meterd.bus.coverage import as_answered, is_read_alone
from meterd.bus.driver import BusDriver
from meterd.bus.link.base import LinkDown
from meterd.bus.master import Master
from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.requests import NoRoom
from meterd.config.site import Meter, Site
from meterd.modbus.pdu import (
    EXCEPTION_FLAG,
    MAX_BITS,
    MAX_REGISTERS,
    WRITES,
    ExceptionCode,
    Function,
    Request,
    parse_request,
)


class _Refusal(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


class Relay:
    def __init__(
        self, site: Callable[[], Site], drivers: Mapping[str, BusDriver], on_write: Callable[[str, str, str], None]
    ) -> None:
        """`on_write` takes the detail, meter and point of each write that was sent, however it ended."""
        self._site, self._drivers, self._on_write = site, drivers, on_write
        self._reading: dict[tuple[str, Request], asyncio.Future[Outcome]] = {}
        self.counts = Counter({"from_fresh_replies": 0, "from_the_line": 0, "exceptions": 0})

    async def answer(self, unit: int, pdu: bytes, client: str) -> bytes:
        try:
            return await self._answer(unit, pdu, client)
        except _Refusal as refusal:
            self.counts["exceptions"] += 1
            return bytes([pdu[0] | EXCEPTION_FLAG, refusal.code])

    async def _answer(self, unit: int, pdu: bytes, client: str) -> bytes:
        site = self._site()
        settings = site.modbus_server
        meter = site.meters[settings.units[unit]] if settings and unit in settings.units else None
        is_read = Function.READ_COILS <= pdu[0] <= Function.READ_INPUT
        if not (is_read or pdu[0] in WRITES):
            raise _Refusal(ExceptionCode.ILLEGAL_FUNCTION)
        if settings is None or meter is None:
            raise _Refusal(ExceptionCode.GATEWAY_PATH_UNAVAILABLE)
        if not (is_read or meter.name in settings.allow_writes):
            raise _Refusal(ExceptionCode.ILLEGAL_FUNCTION)
        request = parse_request(meter.address, pdu)
        if request is None:
            raise _Refusal(_fault_in(pdu))
        if not is_read:
            return await self._write(meter, request, client)
        data = await self._read(meter, as_answered(meter, request), settings.max_age)
        return bytes([pdu[0], len(data)]) + data

    async def _read(self, meter: Meter, request: Request, max_age: float) -> bytes:
        driver = self._drivers.get(meter.bus)
        since = time.monotonic() - max_age
        fresh = driver and driver.recent.covering(request, since, exactly=is_read_alone(meter, request))
        if fresh:
            self.counts["from_fresh_replies"] += 1
            return fresh
        # Clients that ask the same while it waits for the line share one exchange.
        key = (meter.bus, request)
        if key not in self._reading:
            self._reading[key] = asyncio.ensure_future(self._exchange(meter, request))
            self._reading[key].add_done_callback(lambda _: self._reading.pop(key))
        return self._data_of(await self._reading[key])

    async def _write(self, meter: Meter, request: Request, client: str) -> bytes:
        request = request._replace(is_secret=_holds_a_password(meter, request))
        outcome = await self._exchange(meter, request)
        ending = "the meter confirmed it" if outcome.data is not None else f"FAILED: {_safe_detail(request, outcome)}"
        self._on_write(f"Modbus client {client} wrote {_describe(request)}: {ending}", meter.name, "")
        return request.pdu[:1] + self._data_of(outcome)

    async def _exchange(self, meter: Meter, request: Request) -> Outcome:
        driver = self._drivers.get(meter.bus)
        if not isinstance(driver, Master) or driver.is_known_silent(meter, request):
            raise _Refusal(ExceptionCode.GATEWAY_TARGET_FAILED_TO_RESPOND)
        try:
            return await driver.ask_for_client(meter, request)
        except NoRoom:
            raise _Refusal(ExceptionCode.DEVICE_BUSY) from None
        except LinkDown:
            raise _Refusal(ExceptionCode.GATEWAY_TARGET_FAILED_TO_RESPOND) from None

    def _data_of(self, outcome: Outcome) -> bytes:
        if outcome.data is None:
            raise _Refusal(outcome.exception or ExceptionCode.GATEWAY_TARGET_FAILED_TO_RESPOND)
        self.counts["from_the_line"] += 1
        return outcome.data


def _fault_in(pdu: bytes) -> ExceptionCode:
    """Of a request that is not sound: a fair count can only have run past the last address."""
    most = MAX_BITS if pdu[0] <= Function.READ_DISCRETE else MAX_REGISTERS
    has_fair_count = pdu[0] <= Function.READ_INPUT and len(pdu) == 5 and 1 <= int.from_bytes(pdu[3:]) <= most
    return ExceptionCode.ILLEGAL_DATA_ADDRESS if has_fair_count else ExceptionCode.ILLEGAL_DATA_VALUE


def _holds_a_password(meter: Meter, request: Request) -> bool:
    locks = [meter.specs[spec.password_to] for spec in meter.specs.values() if spec.password_to in meter.specs]
    return any(lock.table is request.table and lock.register in request.span for lock in locks)


def _describe(request: Request) -> str:
    data = request.pdu[3:] if request.is_mirrored else request.pdu[6:]
    if request.is_secret:
        values = "a password"
    elif request.table.holds_bits:
        values = f"bits {data.hex(' ')}"
    else:
        values = ", ".join(str(word) for (word,) in struct.iter_unpack(">H", data))
    return f"{values} to {request.table} {request.span.start}"


def _safe_detail(request: Request, outcome: Outcome) -> str:
    """The detail of a garbled reply quotes its bytes, which may repeat a password."""
    return str(outcome.cause) if request.is_secret and not outcome.exception else outcome.detail
