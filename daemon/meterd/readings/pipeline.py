"""Turns polls into readings and events, and remembers each point's present state."""

import contextlib
import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from meterd import units
from meterd.bus.line import Outcome
from meterd.bus.planner import Block
from meterd.config.formula import FormulaError, Reference
from meterd.config.site import Meter, Point
from meterd.model import Event, MeterState, PointState, Reading, SiteState, Value
from meterd.readings.alarms import Alarms
from meterd.readings.counter import CounterGuard, Sample, Verdict
from meterd.readings.derived import Derivation, derivations
from meterd.readings.selectors import Selectors
from meterd.readings.values import Rejected, as_decimal, basis_of, in_wanted_unit, scale_and_check

_MOST_PARKED = 256
_UNREAD, _HELD, _STALE = "has not been read yet", "is being confirmed", "is stale"
_VERDICT_EVENTS = {
    Verdict.REFUTED: ("rejected", "which later reads refuted"),
    Verdict.RESET: ("counter_reset", "and later reads confirmed it"),
    Verdict.LEAP: ("counter_leap", "and later reads confirmed it"),
}


class Output(Protocol):
    def stamp(self, at: float) -> int:
        """Monotonic seconds to milliseconds since 1970."""

    def reading(self, reading: Reading) -> None: ...

    def event(self, event: Event) -> None: ...


@dataclass(slots=True)
class _Track:
    meter: str
    point: Point
    last: Reading | None = None
    basis: int = 0
    problem: str | None = _UNREAD  # why `last` is not the present value
    reason: str = ""  # the same, for people
    failures: int = 0  # in a row
    guard: CounterGuard | None = None
    guarded_unit: str = ""
    derived_at: float = -math.inf

    def fail(self, problem: str, reason: str) -> None:
        self.problem, self.reason = problem, reason
        self.failures += 1


@dataclass(slots=True)
class _MeterTrack:
    meter: Meter
    selectors: Selectors
    online: bool | None = None
    parked: deque[tuple[Block, Outcome]] = field(default_factory=deque)


def _baseline(last: Reading | None, unit: str, basis: int) -> int | float | None:
    if last is None or isinstance(last.value, str) or last.basis != basis:
        return None
    if last.unit == unit:
        return last.value
    with contextlib.suppress(ValueError):
        return 0.9995 * units.convert(last.value, last.unit, unit)  # less what the meter may round away
    return None


def _describe_change(before: int | float, total: int | float) -> str:
    if total == before:
        return f"the total began at {total}"
    return f"the total {'fell' if total < before else 'leapt'} from {before} to {total}"


class Pipeline:
    def __init__(self, output: Output, *, guard_totals: bool = True) -> None:
        self._output, self._guard_totals = output, guard_totals
        self.alarms = Alarms(output.stamp, output.event)
        self._meters: dict[str, _MeterTrack] = {}
        self._tracks: dict[Reference, _Track] = {}
        self._following: dict[Reference, list[Derivation]] = {}
        self._awaiting_inputs: set[Derivation] = set()

    def set_meters(self, meters: Mapping[str, Meter], now: float) -> None:
        """What is known of a meter or point carries over, as far as it has not changed."""
        old_meters, old_tracks = self._meters, self._tracks
        for name, old in old_meters.items():
            if meters.get(name) != old.meter:
                self._unpark(old, 0)
        self._meters, self._tracks = {}, {}
        for name, meter in meters.items():
            kept = old_meters.get(name)
            has_changed = kept is None or kept.meter != meter
            if kept is None or has_changed:
                kept = _MeterTrack(meter, Selectors(meter), kept.online if kept else None)
            self._meters[name] = kept
            for point in meter.points.values():
                track = self._tracks[name, point.name] = old_tracks.pop((name, point.name), _Track(name, point))
                if track.basis != (basis := basis_of(meter, point)):
                    self._give_up_held(track, now)
                track.point, track.basis = point, basis
                if has_changed:  # its last value may be on another scale
                    track.problem = _UNREAD
        for track in old_tracks.values():
            self._give_up_held(track, now)
        self._following, self._awaiting_inputs = derivations(meters), set()
        self.alarms.set_meters(meters, now)

    def restore(self, latest: Iterable[Reading]) -> None:
        """The stored values from before a restart, which totals are checked against."""
        for reading in latest:
            if (track := self._tracks.get((reading.meter, reading.point))) and track.last is None:
                track.last = reading

    def polled(self, block: Block, outcome: Outcome) -> None:
        meter = self._meters[block.meter.name]
        for kind, detail, point in meter.selectors.learn(block, outcome):
            self._output.event(Event(self._output.stamp(outcome.at), kind, detail, block.meter.name, point))
        if outcome.data is None and not meter.parked:
            self._process(meter, block, outcome)
        else:
            meter.parked.append((block, outcome))
            self._unpark(meter, _MOST_PARKED if meter.selectors.awaited else 0)

    def meter_changed(self, name: str, online: bool, now: float) -> None:
        meter = self._meters[name]
        if online and meter.online is False:
            self.forget_selectors(name)
        meter.online = online
        self.alarms.meter_changed(name, online, now)
        if not online:
            self._unpark(meter, 0)
            polled = [(name, point.name) for point in meter.meter.points.values() if point.formula is None]
            for reference in polled:
                self._tracks[reference].fail(_STALE, "the meter is offline")
            self._derive(polled, now)

    def forget_selectors(self, name: str) -> None:
        self._meters[name].selectors.forget()

    def finish(self, now: float) -> None:
        """Whatever still waits is stored, or recorded with its reason."""
        for meter in self._meters.values():
            self._unpark(meter, 0)
        for track in self._tracks.values():
            self._give_up_held(track, now)

    def state(self) -> SiteState:
        return SiteState(tuple(map(self._meter_state, self._meters.values())))

    def _meter_state(self, track: _MeterTrack) -> MeterState:
        meter, active = track.meter, self.alarms.active
        points = []
        for name in (point.name for point in meter.stored_points):
            now, alarm = self._tracks[meter.name, name], active.get((meter.name, name))
            current = now.problem in (None, _HELD) and now.last is not None
            trouble = ("", 0) if now.problem in (None, _HELD, _UNREAD) else (now.reason, now.failures)
            points.append(
                PointState(name, now.point.interval, now.last, current, alarm, now.point.spec.has_alarm, *trouble)
            )
        online = track.online if meter.bus else True
        return MeterState(meter.name, meter.profile, online, tuple(points), active.get((meter.name, "")))

    def _unpark(self, meter: _MeterTrack, keep: int) -> None:
        while len(meter.parked) > keep:
            self._process(meter, *meter.parked.popleft())

    def _process(self, meter: _MeterTrack, block: Block, outcome: Outcome) -> None:
        name = meter.meter.name
        for point in block.points:
            track = self._tracks[name, point.name]
            if outcome.data is None:
                track.fail(_STALE, outcome.detail)
                continue
            try:
                self._accept(track, meter.selectors.decode(point, block.bytes_of(point, outcome.data)), outcome.at)
            except Rejected as rejection:
                self._reject(track, rejection, outcome.at)
        if self._following:
            self._derive([(name, point.name) for point in block.points], outcome.at)

    def _accept(self, track: _Track, value: Value, at: float) -> None:
        spec = track.point.spec
        value, unit = in_wanted_unit(spec, value, self._meters[track.meter].selectors.unit(track.point, value))
        if spec.counter and self._guard_totals and not isinstance(value, str):
            self._guard(track, value, unit, at)
        else:
            self._store(track, value, unit, at)

    def _store(self, track: _Track, value: Value, unit: str, at: float) -> None:
        point = track.point
        reading = Reading(
            self._output.stamp(at), track.meter, point.name, value, unit, point.spec.counter, basis=track.basis
        )
        track.last, track.problem, track.failures = reading, None, 0
        if point.stored:
            self._output.reading(reading)
        if point.spec.has_alarm:
            self.alarms.check(reading, point.spec, at)

    def _guard(self, track: _Track, value: int | float, unit: str, at: float) -> None:
        if track.guard is None or unit != track.guarded_unit:
            self._give_up_held(track, at)
            track.guard, track.guarded_unit = CounterGuard(_baseline(track.last, unit, track.basis)), unit
        for verdict, (taken_at, total), before in track.guard.offer(Sample(at, value)):
            when = at if taken_at is None else taken_at
            if verdict is not Verdict.REFUTED:
                self._store(track, total, unit, when)
            if verdict is not Verdict.GOOD:
                kind, ending = _VERDICT_EVENTS[verdict]
                self._note(track, when, kind, f"{_describe_change(before, total)}, {ending}", total)
        if track.guard.held:
            track.problem = _HELD

    def _give_up_held(self, track: _Track, now: float) -> None:
        for at, total in track.guard.held if track.guard else ():
            self._note(track, at or now, "rejected", f"no later read could confirm the total {total}", total)
        track.guard = None

    def _derive(self, updated: Iterable[Reference], at: float) -> None:
        due = self._awaiting_inputs.union(*(self._following.get(reference, ()) for reference in updated))
        self._awaiting_inputs = set()
        for derivation in sorted(due):
            track = self._tracks[derivation.target]
            if track.problem is not None or at - track.derived_at >= derivation.least_wait:
                self._evaluate(track, derivation, at)

    def _evaluate(self, track: _Track, derivation: Derivation, at: float) -> None:
        formula, values = track.point.formula, {}
        assert formula
        awaits_unit = track.point.spec.unit_from and self._meters[track.meter].selectors.awaited
        for reference in formula.inputs:
            source = self._tracks[reference]
            if source.problem == _UNREAD or (awaits_unit and source.problem is None):
                self._awaiting_inputs.add(derivation)
                return
            if source.problem or source.last is None or isinstance(source.last.value, str):
                self._no_value(track, f"its input {'.'.join(reference)} {source.problem}", at)
                return
            values[reference] = as_decimal(source.last.value)
        track.derived_at = at
        try:
            self._accept(track, scale_and_check(track.point.spec, formula.evaluate(values)), at)
        except FormulaError as error:
            self._no_value(track, str(error), at)
        except Rejected as rejection:
            self._reject(track, rejection, at)

    def _no_value(self, track: _Track, reason: str, at: float) -> None:
        if track.problem != (problem := f"has no value: {reason}"):
            self._note(track, at, "no_value", reason)
        track.fail(problem, reason)

    def _reject(self, track: _Track, rejection: Rejected, at: float) -> None:
        track.fail("was rejected", str(rejection))
        self._note(track, at, "rejected", str(rejection), rejection.value)

    def _note(self, track: _Track, at: float, kind: str, detail: str, value: Value | None = None) -> None:
        self._output.event(Event(self._output.stamp(at), kind, detail, track.meter, track.point.name, value))
