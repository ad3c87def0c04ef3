"""Merges a meter's points into the requests that take the least line time.

Points are grouped by interval, and become `Span`s in the order of their addresses. `cheapest` then chooses where to
cut each table's spans into requests, by dynamic programming: a longer request saves a turnaround and a silence, and
pays for the unwanted registers in it. A *tie* is two inputs of one formula, which should come from one reply.

What must stay true: no request begins or ends inside a value, or goes beyond the meter's `max_registers` and
`max_gap`. A tie is broken only where those limits leave no choice.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple

from meterd.config.site import Bus, Meter, Point
from meterd.modbus import pdu
from meterd.modbus.pdu import Request, Table

# What a meter is taken to need before it answers. The scheduler measures the truth.
TURNAROUND = 0.01
_RTU_BYTES_AROUND_DATA = 8 + 5
_COST_OF_A_BROKEN_TIE = 1000.0  # more than any plan takes


class Span(NamedTuple):
    """Addresses that are read together or not at all."""

    table: Table
    start: int
    end: int
    points: tuple[Point, ...]
    width: int = 2  # bytes at each address

    def data_size(self, addresses: int) -> int:
        return self.table.data_size(addresses) * self.width // 2

    @property
    def is_alone(self) -> bool:
        return self.points[0].spec.alone

    @property
    def odd_size(self) -> int | None:
        """The reply's size, where the meter sends more bytes for this one value than its addresses hold."""
        size = max(point.codec.size for point in self.points)
        return size if size > self.width * (self.end - self.start) else None


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """One request of the plan."""

    meter: Meter
    spans: tuple[Span, ...]
    interval: float
    request: Request
    points: tuple[Point, ...]

    @classmethod
    def of(cls, meter: Meter, spans: Sequence[Span], interval: float) -> "Block":
        first = spans[0]
        count = spans[-1].end - first.start
        request = pdu.read(meter.address, first.table, first.start, count, first.odd_size or first.data_size(count))
        return cls(meter, tuple(spans), interval, request, tuple(p for span in spans for p in span.points))

    @property
    def cost(self) -> float:
        return line_time(self.meter, self.request.data_size)

    def __str__(self) -> str:
        first, last = self.spans[0].start, self.spans[-1].end - 1
        return f"{self.spans[0].table} {first}" + (f"-{last}" if last > first else "")

    def bytes_of(self, point: Point, data: bytes) -> bytes:
        index = (point.spec.register or 0) - self.spans[0].start
        if self.spans[0].table.holds_bits:
            return bytes([0, data[index // 8] >> index % 8 & 1])
        start = self.spans[0].width * index
        return data[start : start + point.codec.size]

    def halves(self) -> list["Block"]:
        """Cut at the widest hole, which is likeliest to be refused; without holes, in the middle.

        The inputs of a formula stay together if any other cut will do.
        """
        ties = _places_of_ties(self.meter.ties, self.spans)
        keeps_ties = [not any(low <= i < high for low, high in ties) for i in range(len(self.spans))]
        holes = [after.start - before.end for before, after in pairwise(self.spans)]
        cut = 1 + max(range(len(holes)), key=lambda i: (keeps_ties[i], holes[i], -abs(2 * (i + 1) - len(self.spans))))
        return [Block.of(self.meter, part, self.interval) for part in (self.spans[:cut], self.spans[cut:])]


def line_time(meter: Meter, data_size: int) -> float:
    # The floor makes the shorter of two plans win over TCP too, where bytes take no time.
    per_byte = max(meter.access.char_time, 1e-7)
    return (_RTU_BYTES_AROUND_DATA + data_size) * per_byte + TURNAROUND + meter.access.gap


def plan(meter: Meter) -> list[Block]:
    """The meter's requests, in the order that they are polled."""
    groups: dict[float, list[Point]] = {}
    polled = [point for point in meter.points.values() if point.formula is None]
    for point in sorted(polled, key=lambda point: (point.is_selector, point.interval)):
        interval = point.interval
        if point.is_selector and groups:
            # A selector is read with every poll if that takes no further request.
            fastest = min(groups)
            with_it = cheapest(meter, [*groups[fastest], point], fastest)
            if fastest < interval and len(with_it) == len(cheapest(meter, groups[fastest], fastest)):
                interval = fastest
        groups.setdefault(interval, []).append(point)
    _add_slower_inputs(meter, groups)
    blocks = [block for interval in groups for block in cheapest(meter, groups[interval], interval)]
    # A unit is read before the values that it labels.
    selectors = meter.selectors
    return sorted(blocks, key=lambda block: (block.interval, selectors.isdisjoint(p.name for p in block.points)))


def _places_of_ties(ties: Iterable[tuple[str, str]], spans: Sequence[Span]) -> list[tuple[int, int]]:
    places = {point.name: place for place, span in enumerate(spans) for point in span.points}
    return [(min(places[a], places[b]), max(places[a], places[b])) for a, b in ties if a in places and b in places]


def _shares_a_request(blocks: Iterable[Block], names: Iterable[str]) -> bool:
    return any(set(names) <= {point.name for point in block.points} for block in blocks)


def _add_slower_inputs(meter: Meter, groups: dict[float, list[Point]]) -> None:
    """An input that is stored less often is read with the faster one too, if one request can hold both."""
    for tie in meter.ties:
        fast, slow = sorted((meter.points[name] for name in tie), key=lambda point: point.interval)
        group = groups.get(fast.interval, [])
        if slow.spec.is_total or any(point.name == slow.name for point in group):
            continue
        if _shares_a_request(cheapest(meter, [*group, slow], fast.interval), tie):
            group.append(replace(slow, stored=False))


def broken_ties(meter: Meter) -> dict[tuple[str, str], str]:
    blocks = plan(meter)
    return {tie: formula for tie, formula in meter.ties.items() if not _shares_a_request(blocks, tie)}


def cheapest(meter: Meter, points: Iterable[Point], interval: float) -> list[Block]:
    blocks: list[Block] = []
    every_span = spans_of(meter, points)
    for _, same_table in groupby((span for span in every_span if not span.is_alone), key=lambda span: span.table):
        spans = list(same_table)
        ties = _places_of_ties(meter.ties, spans)
        # best[n] is the cost of the first n spans, and where their last request starts.
        best: list[tuple[float, int]] = [(0.0, 0)]
        for last, span in enumerate(spans):
            options = []
            for first in range(last, -1, -1):
                if first < last and not _may_join(meter, spans[first], spans[first + 1], span):
                    break
                time = line_time(meter, span.data_size(span.end - spans[first].start))
                broken = sum(first <= low <= last < high for low, high in ties)
                options.append((best[first][0] + time + broken * _COST_OF_A_BROKEN_TIE, first))
            best.append(min(options))
        chosen, end = [], len(spans)
        while end:
            chosen.append(Block.of(meter, spans[best[end][1] : end], interval))
            end = best[end][1]
        blocks += reversed(chosen)
    return blocks + [Block.of(meter, [span], interval) for span in every_span if span.is_alone]


def _may_join(meter: Meter, span: Span, following: Span, last: Span) -> bool:
    keys = meter.keys
    limit = keys.max_registers or pdu.MAX_REGISTERS
    return (
        keys.merge
        and following.start - span.end <= (keys.max_gap or 0)
        and last.end - span.start <= (16 * limit if span.table.holds_bits else limit * 2 // span.width)
        and span.width == following.width
        and not (span.odd_size or following.odd_size)
    )


def spans_of(meter: Meter, points: Iterable[Point]) -> list[Span]:
    """In order, with points that lie within another's addresses joined to it. Those read alone come last."""
    separate = []
    for point in points:
        table, start = point.spec.table or Table.HOLDING, point.spec.register or 0
        align = meter.keys.bit_align if table.holds_bits else meter.keys.register_align
        end = start + meter.addresses_of(point)
        separate.append(
            Span(
                table, start - start % align, min(end + -end % align, 0x10000), (point,), meter.bytes_per_address(point)
            )
        )
    spans: list[Span] = []
    for span in sorted(separate, key=lambda span: (span.is_alone, span.table, span.start, -span.end)):
        if spans and _covers(spans[-1], span):
            spans[-1] = spans[-1]._replace(points=spans[-1].points + span.points)
        else:
            spans.append(span)
    return spans


def _covers(outer: Span, inner: Span) -> bool:
    if outer.is_alone or inner.is_alone:
        return outer.is_alone == inner.is_alone and (outer.table, outer.start, outer.end) == (
            inner.table,
            inner.start,
            inner.end,
        )
    return outer.table is inner.table and inner.end <= outer.end


def planned_load(bus: Bus) -> float:
    """The share of the line that the intervals need. Points polled back to back take what is left."""
    blocks = [block for meter in bus.meters for block in plan(meter) if block.interval]
    load = sum(block.cost / block.interval for block in blocks)
    if blocks:
        # In each round, one more long silence follows the last of the meters that need it.
        slowest = max(blocks, key=lambda block: (block.meter.access.gap, -block.interval))
        load += (slowest.meter.access.gap - min(b.meter.access.gap for b in blocks)) / slowest.interval
    return load
