"""Reads that are not of our own planning: which points one covers, and which fresh reply could answer it."""

from collections import defaultdict

from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.planner import Block, Span, cheapest, plan
from meterd.config.site import Meter, Point
from meterd.modbus.pdu import Request, with_wide_registers

_MOST_FOR_A_METER = 128


def register_points(meter: Meter) -> list[Point]:
    return [point for point in meter.points.values() if point.formula is None and point.spec.expression is None]


def _lies_within(meter: Meter, point: Point, request: Request) -> bool:
    start = point.spec.register or 0
    span = request.span
    return point.spec.table is request.table and span.start <= start and start + meter.addresses_of(point) <= span.stop


def _has_odd_size(meter: Meter, point: Point) -> bool:
    return point.codec.size > meter.bytes_per_address(point) * meter.addresses_of(point)


def _own_read(meter: Meter, point: Point) -> Request:
    return cheapest(meter, [point], 0.0)[0].request


def as_answered(meter: Meter, request: Request) -> Request:
    """The same request, with the size of reply that this meter gives it."""
    if not request.is_read:
        return request
    inside = [point for point in register_points(meter) if _lies_within(meter, point, request)]
    for own in (_own_read(meter, point) for point in inside if _has_odd_size(meter, point)):
        if own.pdu == request.pdu:
            return own
    is_narrow = inside and all(meter.bytes_per_address(point) == 2 for point in inside)
    return with_wide_registers(request) if meter.access.quirks.wide_registers and not is_narrow else request


def covered(meter: Meter, request: Request) -> Span:
    """`request` is as the meter answers it."""
    width = 4 if request.data_size == 4 * len(request.span) and meter.access.quirks.wide_registers else 2

    def is_covered(point: Point) -> bool:
        if point.spec.alone or _has_odd_size(meter, point):
            return _own_read(meter, point) == request
        is_as_wide = request.table.holds_bits or meter.bytes_per_address(point) == width
        return is_as_wide and _lies_within(meter, point, request)

    points = tuple(filter(is_covered, register_points(meter)))
    return Span(request.table, request.span.start, request.span.stop, points, width)


def block_of(meter: Meter, request: Request, span: Span, points: tuple[Point, ...]) -> Block:
    return Block(meter, (span,), min(point.interval for point in points), request, points)


def harmless_read(meter: Meter) -> Block:
    spec = min((spec for spec in meter.specs.values() if spec.expression is None), key=lambda spec: spec.action)
    return next(iter(plan(meter)), None) or cheapest(meter, [Point("", spec, spec.codec, 0.0)], 0.0)[0]


def is_read_alone(meter: Meter, request: Request) -> bool:
    """Whether the meter gives something else here than it does within a longer read."""
    alone = (*(spec for spec in meter.specs.values() if spec.alone), *meter.keys.identify)
    return any((spec.table, spec.register) == (request.table, request.span.start) for spec in alone)


class RecentReplies:
    def __init__(self) -> None:
        self._by_address: defaultdict[int, dict[Request, Outcome]] = defaultdict(dict)  # the newest last

    def record(self, request: Request, outcome: Outcome) -> None:
        replies = self._by_address[request.address]
        if not request.is_read:
            self.changed(request)
            return
        replies.pop(request, None)
        if outcome.data is not None:
            replies[request] = outcome
            if len(replies) > _MOST_FOR_A_METER:
                del replies[next(iter(replies))]

    def changed(self, request: Request) -> None:
        """A write may change any register of its meter, and a broadcast any of every meter."""
        if request.is_write and request.address:
            self._by_address.pop(request.address, None)
        elif request.is_write:
            self._by_address.clear()

    def covering(self, request: Request, since: float, *, exactly: bool = False) -> bytes | None:
        """The newest data for this read, if it is from `since` or later."""
        for earlier, outcome in reversed(self._by_address[request.address].items()):
            if outcome.at < since or outcome.data is None:
                break
            if earlier == request:
                return outcome.data
            if not exactly and (part := _part(request, earlier, outcome.data)) is not None:
                return part
        return None


def _part(wanted: Request, whole: Request, data: bytes) -> bytes | None:
    if wanted.table is not whole.table:
        return None
    return wanted.table.part(wanted.span, wanted.data_size, whole.span, data)
