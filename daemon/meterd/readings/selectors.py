"""What a meter has said of itself: the units it reports in, and its byte order."""

import contextlib
from collections.abc import Iterator

from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.planner import Block
from meterd.config.site import Meter, Point
from meterd.model import Value
from meterd.readings.values import Rejected, Unreadable, decode, revealed_order, unit_for_code

_TRIES = 3


class Selectors:
    def __init__(self, meter: Meter) -> None:
        self._probe = meter.keys.order_from if meter.keys.order_from in meter.points else None
        self._meter, self._names = meter, meter.selectors
        self._last_units: dict[str, str] = {}
        self._intervals: dict[str, float] = {}  # how often each is really polled
        self.order = meter.order
        self.forget()

    def forget(self) -> None:
        """The meter may have been set up anew."""
        self._units: dict[str, str] = {}
        self._order_known = self._probe is None
        self._tries_left = dict.fromkeys(self._names, _TRIES)

    def check_again(self, interval: float) -> bool:
        """Makes values wait for the selectors that are polled more slowly than this. Whether there are any."""
        slower = [name for name, own in self._intervals.items() if own > interval]
        self._tries_left |= dict.fromkeys(slower, _TRIES)
        return bool(slower)

    @property
    def awaited(self) -> bool:
        """Whether values should wait for a selector that is yet to be read."""
        return bool(self._tries_left)

    def learn(self, block: Block, outcome: Outcome) -> Iterator[tuple[str, str, str]]:
        """Yields the kind, detail and point of each change worth an event."""
        if not self._names:
            return
        selectors = [point for point in block.points if point.name in self._names]
        for point in sorted(selectors, key=lambda point: point.name != self._probe):
            self._intervals[point.name] = block.interval
            if outcome.data is not None:
                yield from self._read(point, block.bytes_of(point, outcome.data))
            elif outcome.exception and point.name == self._probe:
                self._order_known = True  # it cannot tell, so the profile's order holds
            tries = self._tries_left.pop(point.name, 0) - 1
            if tries == 0 and outcome.data is None:
                self._units.pop(point.name, None)  # it was in doubt, and cannot be read
            if tries > 0 and outcome.data is None and not (point.name == self._probe and self._order_known):
                self._tries_left[point.name] = tries

    def _read(self, point: Point, wire: bytes) -> Iterator[tuple[str, str, str]]:
        if point.name == self._probe:
            before, self.order, self._order_known = self.order, revealed_order(point, wire, self.order), True
            if self.order is not before:
                yield "order_found", f"the byte order is {self.order}, going by {point.name}", point.name
            return
        code: Value | None = None
        with contextlib.suppress(Rejected):
            code = decode(point, wire, self.order)
        if code is None or code == "":
            self._units.pop(point.name, None)
            return
        unit = self._units[point.name] = unit_for_code(point.spec, code)
        before_unit, self._last_units[point.name] = self._last_units.get(point.name), unit
        if unit != before_unit and not point.spec.is_text and code not in (point.spec.codes or {}):
            yield "unit_unknown", f"the meter reports unit code {code}; set `unit` on the point", point.name
        elif before_unit not in (None, unit):
            yield "unit_changed", f"the meter's unit changed from {before_unit} to {unit}", point.name

    def decode(self, point: Point, wire: bytes) -> Value:
        if not self._order_known and point.spec.order is None:
            raise Unreadable(f"the byte order is unknown until {self._probe} can be read; or set `order`")
        return decode(point, wire, self.order)

    def unit(self, point: Point, value: Value) -> str:
        if point.spec.unit_from is None:
            return point.spec.unit or ""
        parts = self._meter.unit_parts(point.spec)
        for source in parts:
            if source in self._names and source not in self._units:
                raise Unreadable(f"the unit is unknown until {source} can be read; or set `unit`", value)
        return "/".join(self._units.get(part, part) for part in parts)
