"""Answers a Modbus client's request: from a fresh reply if one covers it, and else from the meter."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Protocol

from meterd.bus.coverage import as_answered, is_read_alone
from meterd.bus.driver import BusDriver
from meterd.bus.link.base import LinkDown
from meterd.bus.master import Master
from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.requests import NoRoom, NotSent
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
from meterd.service.modbus_server.write_log import WriteLog


class Caller(Protocol):
    host: str

    @property
    def has_left(self) -> bool: ...


class _Refusal(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


class Relay:
    def __init__(
        self, site: Callable[[], Site], drivers: Mapping[str, BusDriver], on_write: Callable[[str, str, str], None]
    ) -> None:
        """`on_write` takes the detail, meter and point of each write that was sent, however it ended."""
        self._site, self._drivers, self.write_log = site, drivers, WriteLog(on_write)
        self._reading: dict[tuple[str, Request], asyncio.Future[Outcome]] = {}
        self.counts = Counter({"from_fresh_replies": 0, "from_the_line": 0, "exceptions": 0})

    async def answer(self, unit: int, pdu: bytes, client: Caller) -> bytes:
        try:
            return await self._answer(unit, pdu, client)
        except _Refusal as refusal:
            self.counts["exceptions"] += 1
            return bytes([pdu[0] | EXCEPTION_FLAG, refusal.code])

    async def _answer(self, unit: int, pdu: bytes, client: Caller) -> bytes:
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

    async def _write(self, meter: Meter, request: Request, client: Caller) -> bytes:
        def is_wanted() -> bool:
            site = self._site()
            is_allowed = site.modbus_server is not None and meter.name in site.modbus_server.allow_writes
            return is_allowed and site.meters.get(meter.name) == meter and not client.has_left

        request = request._replace(is_secret=_holds_a_password(meter, request))
        outcome = await self._exchange(meter, request, is_wanted)
        self.write_log.add(client.host, meter, request, outcome)
        return request.pdu[:1] + self._data_of(outcome)

    async def _exchange(self, meter: Meter, request: Request, is_wanted: Callable[[], bool] = lambda: True) -> Outcome:
        driver = self._drivers.get(meter.bus)
        if not isinstance(driver, Master):
            raise _Refusal(ExceptionCode.GATEWAY_TARGET_FAILED_TO_RESPOND)
        try:
            return await driver.ask_for_client(meter, request, is_wanted)
        except NoRoom:
            raise _Refusal(ExceptionCode.DEVICE_BUSY) from None
        except (LinkDown, NotSent):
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
