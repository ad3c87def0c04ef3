"""Thresholds on points, and meters that stay offline. Time comes in as an argument."""

from collections.abc import Callable, Iterable, Mapping
from zoneinfo import ZoneInfo

from meterd.config.site import Meter
from meterd.inputs.durations import show_duration
from meterd.model import Event, Reading, to_datetime
from meterd.profiles.point import PointSpec
from meterd.readings.values import as_decimal

_Key = tuple[str, str]  # meter and point; the point is empty for a meter that is offline


class Alarms:
    def __init__(self, stamp: Callable[[float], int], emit: Callable[[Event], None]) -> None:
        self._stamp, self._emit = stamp, emit
        self.timezone: str | None = None  # the site's, for `alarm_hours`; empty or None for the system's
        self.active: dict[_Key, Event] = {}
        self._building: dict[_Key, tuple[str, float]] = {}  # a kind of alarm, and since when it has applied
        self._meters: Mapping[str, Meter] = {}

    def restore(self, raised: Iterable[Event]) -> None:
        self.active = {(event.meter, event.point): event for event in raised}

    def set_meters(self, meters: Mapping[str, Meter], now: float) -> None:
        self._meters = meters
        for key in [key for key in (*self.active, *self._building) if not self._is_configured(key)]:
            self._clear(key, now, "the alarm is no longer in the config")

    def _is_configured(self, key: _Key) -> bool:
        meter = self._meters.get(key[0])
        return meter is not None and (not key[1] or (key[1] in meter.points and meter.specs[key[1]].has_alarm))

    def check(self, reading: Reading, spec: PointSpec, at: float) -> None:
        if isinstance(reading.value, str):
            return
        key, value = (reading.meter, reading.point), as_decimal(reading.value)
        raised = self.active[key].kind if key in self.active else None
        high, low = spec.alarm_high, spec.alarm_low
        slack_below_high = spec.alarm_hysteresis if raised == "alarm_high" else 0
        slack_above_low = spec.alarm_hysteresis if raised == "alarm_low" else 0
        shown = f"{reading.value} {reading.unit}".strip()
        if meaning := spec.meaning_of(reading.value):
            shown += f" ({meaning})"
        if high is not None and value > high - slack_below_high:
            kind, detail = "alarm_high", f"{shown} is above {high}"
        elif low is not None and value < low + slack_above_low:
            kind, detail = "alarm_low", f"{shown} is below {low}"
        else:
            self._clear(key, at, f"{shown} is back within limits", reading.value)
            return
        if raised not in (None, kind):
            self._clear(key, at, f"{shown} has crossed to the other limit", reading.value)
        if not self._is_watched(spec, reading.ts_ms):
            self._building.pop(key, None)
        elif raised != kind and self._has_lasted(key, kind, at, spec.alarm_delay):
            # A gap in the readings may have hidden the hours in which the delay would have been dropped.
            delay_began_ms = reading.ts_ms - round(1000 * spec.alarm_delay)
            if self._is_watched(spec, delay_began_ms):
                self._raise(Event(reading.ts_ms, kind, detail, *key, reading.value))

    def _is_watched(self, spec: PointSpec, ts_ms: int) -> bool:
        if spec.alarm_hours is None:
            return True
        local = to_datetime(ts_ms).astimezone(ZoneInfo(self.timezone) if self.timezone else None)
        return spec.alarm_hours.include(local.time())

    def meter_changed(self, meter: str, online: bool, now: float) -> None:
        if online:
            self._clear((meter, ""), now, "the meter answers again")
        else:
            self._building[meter, ""] = ("alarm_offline", now)

    def tick(self, now: float) -> None:
        for key, (kind, _) in list(self._building.items()):
            delay = self._meters[key[0]].offline_alarm
            if kind == "alarm_offline" and key not in self.active and self._has_lasted(key, kind, now, delay):
                self._raise(Event(self._stamp(now), kind, f"offline for {show_duration(delay)}", *key))

    def _has_lasted(self, key: _Key, kind: str, now: float, delay: float) -> bool:
        if key not in self._building or self._building[key][0] != kind:
            self._building[key] = (kind, now)
        return now - self._building[key][1] >= delay

    def _raise(self, event: Event) -> None:
        self.active[event.meter, event.point] = event
        self._emit(event)

    def _clear(self, key: _Key, now: float, detail: str, value: int | float | None = None) -> None:
        self._building.pop(key, None)
        if self.active.pop(key, None):
            self._emit(Event(self._stamp(now), "alarm_cleared", detail, *key, value))
