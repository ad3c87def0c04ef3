"""One simulated meter, as strict as its profile says the real one is."""

import contextlib
import math
import struct
from collections import defaultdict
from decimal import Decimal

from meterd.bus.schedule.planner import Span, spans_of
from meterd.config.site import Meter, Point
from meterd.modbus.codecs import BadValue, BitField, Float
from meterd.modbus.pdu import EXCEPTION_FLAG, MAX_REGISTERS, READ_DEVICE_NAMES, ExceptionCode, Function, Table
from meterd.readings.values import encode, order_of
from meterd.sim import identity
from meterd.sim.settings import Settings
from meterd.sim.totals import SimTotal
from meterd.sim.values import Clock, Values, believable, still

_FUNCTIONS = set(Function) - {Function.WRITE_COILS}
# Inputs of a formula that say where another input's decimal point is, with which way they move it.
_RANGES = {"decimals": 1, "exponent": -1, "sf": -1}


class _Refusal(Exception):
    def __init__(self, code: ExceptionCode) -> None:
        self.code = code


class SimMeter:
    def __init__(self, meter: Meter, values: Values | None = None, clock: Clock = still) -> None:
        self.meter, self._values, self._clock = meter, values, clock
        self.written: dict[str, bytes] = {}
        self.totals: defaultdict[str, SimTotal] = defaultdict(SimTotal)
        self._is_rescaled = False
        self.writes: list[bytes] = []
        self._points = [Point(name, s, s.codec, 0.0) for name, s in meter.specs.items() if s.expression is None]
        self._spans = spans_of(meter, self._points)
        self._settings, self._signatures = Settings(meter), identity.signature_replies(meter)

    def answer(self, pdu: bytes, faults: set[str]) -> bytes:
        function = pdu[0]
        try:
            if function in self.meter.keys.functions and pdu.startswith(READ_DEVICE_NAMES):
                return identity.reply_to_function_43(self.meter)
            if function not in self.meter.keys.functions or function not in _FUNCTIONS:
                raise _Refusal(ExceptionCode.ILLEGAL_FUNCTION)
            if "exception" in faults:
                raise _Refusal(ExceptionCode.ILLEGAL_DATA_ADDRESS)
            if function == Function.IDENTIFY:
                return identity.reply_to_function_17(self.meter)
            if len(pdu) < 5:
                raise _Refusal(ExceptionCode.ILLEGAL_DATA_VALUE)
            start, count = struct.unpack(">HH", pdu[1:5])
            if function <= Function.READ_INPUT:
                data = self._read(list(Table)[function - 1], start, count, faults)
                if "wide-registers" in faults and not self.meter.access.quirks.wide_registers and len(data) <= 124:
                    data *= 2
                countless = "no-byte-count" in faults and self.meter.keys.optional_byte_count and function > 2
                return bytes([function] if countless else [function, len(data)]) + data
            if function == Function.DIAGNOSTICS:
                if start:
                    raise _Refusal(ExceptionCode.ILLEGAL_FUNCTION)
                return pdu
            self._write(pdu, start)
            return pdu[:5]
        except _Refusal as refusal:
            return bytes([function | EXCEPTION_FLAG, refusal.code])

    def _read(self, table: Table, start: int, count: int, faults: set[str]) -> bytes:
        keys, end = self.meter.keys, start + count
        if signature := self._signatures.get((table, start, count)):
            return signature
        limit = keys.max_registers or MAX_REGISTERS
        if not 1 <= count <= (16 * limit if table.holds_bits else limit):
            raise _Refusal(ExceptionCode.ILLEGAL_DATA_VALUE)
        if "rescale" in faults:
            self._is_rescaled = not self._is_rescaled
        spans = [span for span in self._spans if span.table is table and span.start < end and span.end > start]
        alone = [span for span in spans if span.is_alone and (span.start, span.end) == (start, end)]
        spans = alone or [span for span in spans if not span.is_alone]
        if len(spans) > 1 and (not keys.merge or "no-merge" in faults):
            raise _Refusal(ExceptionCode.ILLEGAL_DATA_VALUE)
        if not spans or not self._is_whole(spans, start, end):
            raise _Refusal(ExceptionCode.ILLEGAL_DATA_ADDRESS)
        data = bytearray(spans[0].odd_size or spans[0].data_size(count))
        for point in (point for span in spans for point in span.points):
            index, wire = (point.spec.register or 0) - start, self._wire(point, faults)
            if table.holds_bits:
                data[index // 8] |= any(wire) << index % 8
                continue
            for place, byte in enumerate(wire, spans[0].width * index):
                data[place] |= byte
        return bytes(data)

    def _is_whole(self, spans: list[Span], start: int, end: int) -> bool:
        """No value is split, and no hole is read unless the profile allows it."""
        keys = self.meter.keys
        if spans[0].start < start or spans[-1].end > end:
            return False
        if not spans[0].table.holds_bits and (start % keys.register_align or end % keys.register_align):
            return False
        mapped = {address for span in spans for address in range(span.start, span.end)}
        return bool(keys.max_gap) or len(mapped) == end - start

    def _wire(self, point: Point, faults: set[str]) -> bytes:
        spec, order = point.spec, self.meter.order
        if point.name in self.written:
            return self.written[point.name]
        if "glitch" in faults and spec.counter:
            return bytes(point.codec.size)
        if "not-available" in faults and isinstance(point.codec, Float):
            return order_of(point, order).apply(struct.pack(">f" if point.codec.size == 4 else ">d", math.nan))
        given = self._values(self.meter, point) if self._values else None
        value = self._usual(point) if given is None else given
        if not isinstance(value, str):
            value = Decimal(str(value))
            value = self._in_other_range(point.name, value) if self._is_rescaled else value
            if spec.counter and point.name in self.meter.points:
                value = self.totals[point.name].shown(value, faults)
        if not isinstance(value, str) and ("int" in (spec.type or "") or "bcd" in (spec.type or "")):
            value = round((value - spec.offset) / spec.scale) * spec.scale + spec.offset
        with contextlib.suppress(BadValue):
            return encode(point, value, order)
        return encode(point, (1 - isinstance(point.codec, BitField)) * spec.scale + spec.offset, order)

    def _usual(self, point: Point) -> Decimal | str:
        if point.name in self._settings.values:
            return self._settings.values[point.name]
        value = believable(self.meter, point, self._clock())
        return value if isinstance(value, str) else value / self._settings.factor_of(point.name)

    def _in_other_range(self, name: str, value: Decimal) -> Decimal:
        """With one more decimal, so that a formula over the value and its range comes to the same."""
        for tie in self.meter.ties:
            for ranging, ranged in (tie, tie[::-1]):
                if (step := _RANGES.get(ranging.rpartition("_")[2])) and name in tie:
                    return value * 10 if name == ranged else value + step
        return value

    def _write(self, pdu: bytes, start: int) -> None:
        function, offset = pdu[0], self.meter.keys.high_byte_offset
        table = Table.COIL if function == Function.WRITE_COIL else Table.HOLDING
        data = pdu[6:] if function == Function.WRITE_REGISTERS else pdu[3:5]
        for point in self._points:
            spec, in_two_steps = point.spec, point.codec.size > 2 * point.codec.registers
            if spec.table is not table or spec.register is None or not (spec.writable or spec.action):
                continue
            present = self._wire(point, set())
            if in_two_steps and start == spec.register:
                self.written[point.name] = present[:2] + data
            elif in_two_steps and offset and start == spec.register + offset:
                self.written[point.name] = data + present[2:]
            elif start == spec.register and len(data) == point.codec.size:
                self.written[point.name] = bytes([0, any(data)]) if table is Table.COIL else data
            else:
                continue
            self.writes.append(pdu)
            return
        raise _Refusal(ExceptionCode.ILLEGAL_DATA_ADDRESS)
