"""What another master asks of one meter, and which of that is due to be stored. No I/O and no clock."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from meterd.bus.coverage import block_of, covered, register_points
from meterd.bus.schedule.planner import Block, Span, cheapest
from meterd.config.site import Meter, Point
from meterd.modbus.pdu import Request

NEVER_ASKED = "the other master never asks for it"
NO_LONGER_ASKED = "the other master has stopped asking for it"
_LEAST_PATIENCE = 60.0
_ROUNDS_OF_PATIENCE = 3
_MOST_READS = 256
_TIMES_TOLD = 4  # enough for a point to count as failed
_SHORTEST_INTERVAL = 0.002  # readings are timed to the millisecond


@dataclass(slots=True)
class _Read:
    span: Span
    times: deque[float] = field(default_factory=lambda: deque(maxlen=_ROUNDS_OF_PATIENCE + 1))

    @property
    def missed_at(self) -> float:
        """When it is taken to be asked no more."""
        return self.times[-1] + max(_LEAST_PATIENCE, self.times[-1] - self.times[0])


class OverheardMeter:
    def __init__(self, meter: Meter, now: float) -> None:
        self.meter = meter
        self._points = register_points(meter)
        self._reads: dict[Request, _Read] = {}
        self._started_at = now
        self._due_at = {point.name: -math.inf for point in self._points}
        self._ever_asked: set[str] = set()
        self._has_gone_round = False
        self._shortest_interval = min((p.interval for p in self._points if not p.is_selector), default=0.0)
        # These are wanted from the very reply that gives another point, whenever they were last stored.
        tied = {name for tie in meter.ties for name in tie if not meter.points[name].spec.is_total}
        self._selectors = meter.selectors
        self._read_along = tied | self._selectors
        self._times_missed: Counter[str] = Counter()

    def asked(self, request: Request, at: float) -> None:
        if request not in self._reads:
            if len(self._reads) >= _MOST_READS:
                del self._reads[min(self._reads, key=lambda earlier: self._reads[earlier].times[-1])]
            self._reads[request] = _Read(covered(self.meter, request))
            self._ever_asked.update(point.name for point in self._reads[request].span.points)
        (times := self._reads[request].times).append(at)
        self._has_gone_round |= len(times) == times.maxlen

    def due(self, request: Request, at: float) -> Block | None:
        """What a reply to this read is wanted for, if anything."""
        if (read := self._reads.get(request)) is None:
            return None
        points = tuple(point for point in read.span.points if at >= self._due_at[point.name])
        if not points:
            return None
        along = (p for p in read.span.points if p.name in self._read_along and at < self._due_at[p.name])
        return block_of(self.meter, request, read.span, (*points, *(replace(p, stored=False) for p in along)))

    def taken(self, block: Block, at: float) -> None:
        for point in block.points:
            self._times_missed.pop(point.name, None)
            if at >= self._due_at[point.name]:
                interval = min(point.interval, self._shortest_interval) if point.is_selector else point.interval
                self._due_at[point.name] = at + max(interval, _SHORTEST_INTERVAL)

    def want_selectors(self) -> None:
        for name in self._selectors:
            if name in self._due_at and not self.meter.points[name].stored:
                self._due_at[name] = -math.inf

    @property
    def never_asked(self) -> list[Point]:
        return [point for point in self._points if point.name not in self._ever_asked]

    def neglect(self, now: float) -> str | None:
        """Why nothing at all is to be expected of this meter, if that is so."""
        if not self._reads:
            return NEVER_ASKED if now > self._started_at + _LEAST_PATIENCE else None
        return NO_LONGER_ASKED if all(now > read.missed_at for read in self._reads.values()) else None

    def missing(self, now: float) -> Iterator[tuple[Block, str]]:
        """The points that have no value to wait for, with why. Values may wait for a selector anew at any time."""
        coming = {point.name for read in self._reads.values() if now <= read.missed_at for point in read.span.points}
        dropped = [point for point in self._points if point.name in self._ever_asked and point.name not in coming]
        has_waited = self._has_gone_round or now > self._started_at + _LEAST_PATIENCE
        for points, reason in ((dropped, NO_LONGER_ASKED), (self.never_asked if has_waited else [], NEVER_ASKED)):
            for point in points:
                self._times_missed[point.name] += 1
                if self._times_missed[point.name] <= _TIMES_TOLD or point.name in self._selectors:
                    yield cheapest(self.meter, [point], point.interval)[0], reason
