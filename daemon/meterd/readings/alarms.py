"""The alarms that stand, and the limits on points that raise them. Time comes in as an argument.

Problems that last are alarms too, which `health` raises and clears. A point has one alarm at most: one for having no
value replaces that for a limit, which returns with the first value that is still beyond it.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

from meterd.config.site import Meter
from meterd.inputs.durations import spell_duration
from meterd.model import NOTICE, AlarmKey, Event, Reading, Value, to_datetime
from meterd.profiles.point import PointSpec
from meterd.readings.values import as_decimal
from meterd.readings.wording import amount, is_at

HIGH, LOW, UNCHANGED, OFFLINE = "alarm_high", "alarm_low", "alarm_unchanged", "alarm_offline"
ON_VALUES = (HIGH, LOW, UNCHANGED)


def key_of_bus(name: str) -> AlarmKey:
    return "", f"bus {name}"


class _Since(NamedTuple):
    """What has held for a point, and since when."""

    what: Value | None
    at: float


class Alarms:
    def __init__(self, stamp: Callable[[float], int], emit: Callable[[Event], None]) -> None:
        self._stamp, self._emit = stamp, emit
        self.timezone: str | None = None  # the site's, for `alarm_hours`; empty or None for the system's
        self.active: dict[AlarmKey, Event] = {}
        self._beyond: dict[AlarmKey, _Since] = {}  # which limit
        self._unchanged: dict[AlarmKey, _Since] = {}  # which value
        self._meters: Mapping[str, Meter] = {}

    @property
    def standing(self) -> tuple[Event, ...]:
        return tuple(event for event in self.active.values() if event.kind != NOTICE)

    def for_being_offline(self, meter: Meter) -> Event | None:
        alarms = (self.active.get((meter.name, "")), self.active.get(key_of_bus(meter.bus)))
        return next((alarm for alarm in alarms if alarm and alarm.kind == OFFLINE), None)

    def is_beyond_a_limit(self, key: AlarmKey) -> bool:
        return key in self._beyond

    def restore(self, raised: Iterable[Event]) -> None:
        self.active = {(event.meter, event.point): event for event in raised}
        self._unchanged = {
            key: _Since(event.value, -math.inf) for key, event in self.active.items() if event.kind == UNCHANGED
        }

    def set_meters(self, meters: Mapping[str, Meter], now: float) -> None:
        self._meters = meters
        for key in [key for key in (*self.active, *self._beyond, *self._unchanged) if not self._is_configured(key)]:
            self._beyond.pop(key, None)
            self._unchanged.pop(key, None)
            if self._raised(key):
                self.clear(key, now, f"the alarm on {'.'.join(key)} is no longer in the config")

    def _is_configured(self, key: AlarmKey) -> bool:
        meter = self._meters.get(key[0])
        return meter is not None and key[1] in meter.points and meter.points[key[1]].spec.has_alarm

    def _raised(self, key: AlarmKey) -> str | None:
        """The kind of the point's alarm, if that is about its value."""
        alarm = self.active.get(key)
        return alarm.kind if alarm and alarm.kind in ON_VALUES else None

    def check(self, reading: Reading, spec: PointSpec, at: float, *, is_estimate: bool = False) -> None:
        """An estimate is of a value beyond the end of a table."""
        if isinstance(reading.value, str):
            return
        key = (reading.meter, reading.point)
        raised, value = self._raised(key), None if is_estimate else reading.value
        kind, limit = _limit_passed(as_decimal(reading.value), spec, raised)
        still_for = 0.0 if is_estimate else _held_for(self._unchanged, key, reading.value, at)
        is_stuck = still_for >= spec.alarm_unchanged and spec.alarm_unchanged < math.inf
        if kind is None:
            self._beyond.pop(key, None)
        beyond_for = _held_for(self._beyond, key, kind, at) if kind else 0.0

        def state(limit: Decimal | None = None) -> str:
            name = self._meters[reading.meter].display_name(reading.point)
            return f"{name} {'is past the end of its table' if is_estimate else is_at(reading, spec, limit)}"

        if raised == UNCHANGED and not is_stuck:
            self.clear(key, at, f"{state()}, so it is changing again", value)
        elif raised in (HIGH, LOW) and raised != kind:
            self.clear(key, at, f"{state()}, {'now past its other limit' if kind else 'back within its limits'}", value)
        if kind and raised != kind and beyond_for >= spec.alarm_delay and self._is_watched(spec, reading):
            side = f", {'above' if kind == HIGH else 'below'} {amount(limit, reading.unit)}"
            detail = state(limit) + ("" if spec.meaning_of(value) else side)
        elif is_stuck and not self._raised(key) and self._is_watched(spec, reading):
            kind, detail = UNCHANGED, f"{state()}, and has not changed for {spell_duration(spec.alarm_unchanged)}"
        else:
            return
        self.raise_(Event(reading.ts_ms, kind, with_message(detail, spec), *key, value))

    def _is_watched(self, spec: PointSpec, reading: Reading) -> bool:
        """Now and when the delay began: a gap in the readings may have hidden the hours in between."""
        if spec.alarm_hours is None:
            return True
        zone = ZoneInfo(self.timezone) if self.timezone else None
        moments = (reading.ts_ms, reading.ts_ms - round(1000 * spec.alarm_delay))
        return all(spec.alarm_hours.include(to_datetime(ts_ms).astimezone(zone).time()) for ts_ms in moments)

    def raise_(self, event: Event) -> None:
        self.active[event.meter, event.point] = event
        self._emit(event)

    def clear(self, key: AlarmKey, now: float, detail: str, value: Value | None = None) -> None:
        kind = "notice_over" if self.active.pop(key).kind == NOTICE else "alarm_cleared"
        self._emit(Event(self._stamp(now), kind, detail, *key, value))


def with_message(detail: str, spec: PointSpec) -> str:
    return f"{detail}. {spec.alarm_message.rstrip('.')}" if spec.alarm_message else detail


def _limit_passed(value: Decimal, spec: PointSpec, raised: str | None) -> tuple[str | None, Decimal | None]:
    high, low = spec.alarm_high, spec.alarm_low
    if high is not None and value > high - (spec.alarm_hysteresis if raised == HIGH else 0):
        return HIGH, high
    if low is not None and value < low + (spec.alarm_hysteresis if raised == LOW else 0):
        return LOW, low
    return None, None


def _held_for(since: dict[AlarmKey, _Since], key: AlarmKey, what: Value, now: float) -> float:
    if key not in since or since[key].what != what:
        since[key] = _Since(what, now)
    return now - since[key].at
