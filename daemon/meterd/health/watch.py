"""Keeps the list of problems, and makes an alarm of each that lasts. Time comes in as an argument.

- A problem's time adds up while it is there, and drains away at a third of that pace while it is not. So one that
  comes and goes is told of too, if it is there for more than a quarter of the time.
- Its alarm clears only when the check has seen things go right. Silence, as just after a restart, proves nothing.
- If it has come and gone before, it must stay away for twice as long as it ever did.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from meterd.bus.driver import BusDriver
from meterd.config.site import Site
from meterd.health.buses import BusChecks
from meterd.health.gateway import GatewayChecks
from meterd.health.points import PointChecks
from meterd.health.symptom import NO_VALUE, OTHER, Symptom
from meterd.inputs.calendar import DAY_MS
from meterd.model import NOTICE, AlarmKey, Event, Problem, SiteState
from meterd.readings.alarms import OFFLINE, ON_VALUES
from meterd.readings.pipeline import Pipeline

_DRAIN = 1 / 3
_ROUNDING = 1e-3


@dataclass(slots=True)
class _Episode:
    symptom: Symptom
    began_at: float
    seen_at: float
    unbroken_since: float  # with its present kind of alarm
    seconds: float = 0.0
    longest_pause: float = 0.0
    is_present: bool = True

    def seen(self, symptom: Symptom, now: float) -> None:
        if not self.is_present or symptom.alarm_kind != self.symptom.alarm_kind:
            self.unbroken_since = now - symptom.lasted
        if self.is_present:
            self.seconds += now - self.seen_at
        else:
            self.seconds, self.longest_pause = self.left_at(now), max(self.longest_pause, now - self.seen_at)
        # However long it has lasted, it is forgotten within three delays of its end.
        self.seconds = min(max(self.seconds, symptom.lasted), symptom.delay)
        self.symptom, self.seen_at, self.is_present = symptom, now, True

    def left_at(self, now: float) -> float:
        return max(0.0, self.seconds - _DRAIN * (now - self.seen_at))

    def may_return(self, now: float) -> bool:
        return now < self.seen_at + min(2 * self.longest_pause, self.symptom.delay)


class Watch:
    def __init__(
        self,
        pipeline: Pipeline,
        drivers: Mapping[str, BusDriver],
        gateway: GatewayChecks,
        stamp: Callable[[float], int],
    ) -> None:
        self._pipeline, self._alarms, self._gateway, self._stamp = pipeline, pipeline.alarms, gateway, stamp
        self._buses = BusChecks(pipeline, drivers)
        self._points = PointChecks(pipeline, drivers, self._buses.is_cut_off)
        self._episodes: dict[AlarmKey, _Episode] = {}
        self._started_at = math.inf
        self.problems: tuple[Problem, ...] = ()

    def state(self) -> SiteState:
        state = self._pipeline.state()
        is_unheard = bool(state.alarms) and not self._gateway.can_tell_someone
        return replace(state, problems=self.problems, is_unheard=is_unheard)

    def look(self, site: Site, now: float) -> None:
        self._started_at = min(self._started_at, now)
        of_points = list(self._points.look(site, now))
        of_buses = self._buses.look(site, now, self._points.offline_delays)
        symptoms = {symptom.key: symptom for symptom in (*of_buses, *of_points, *self._gateway.look(site, now))}
        for key, episode in self._episodes.items():
            episode.is_present &= key in symptoms
        listed = [self._follow(site, symptom, now) for symptom in symptoms.values()]
        for key, alarm in list(self._alarms.active.items()):
            if alarm.kind in ON_VALUES or key in symptoms:
                continue
            if self._is_unproven(site, alarm, now):
                continue
            past = self._episodes.get(key)
            if past and alarm.kind != NOTICE and past.may_return(now):
                listed.append(past)
            else:
                self._alarms.clear(key, now, _all_clear(site, alarm))
                self._episodes.pop(key, None)
        self._episodes = {
            name: episode
            for name, episode in self._episodes.items()
            if episode.is_present or (episode.symptom.delay < math.inf and episode.left_at(now))
        }
        problems = (self._as_problem(site, episode) for episode in listed)
        self.problems = tuple(sorted(problems, key=lambda problem: not problem.is_unhealthy))

    def _follow(self, site: Site, symptom: Symptom, now: float) -> _Episode:
        key, kind, began_at = symptom.key, symptom.alarm_kind, now - symptom.lasted
        episode = self._episodes.setdefault(key, _Episode(symptom, began_at, now, began_at))
        episode.seen(symptom, now)
        alarm = self._alarms.active.get(key)
        alarm = None if alarm and alarm.kind in ON_VALUES else alarm
        if symptom.problem.kind in site.silenced_problems or symptom.delay == math.inf:
            if alarm:
                self._alarms.clear(key, now, f"{symptom.problem.summary}, but the config now silences that")
            return episode
        is_unbroken, text = now - episode.unbroken_since >= symptom.delay - _ROUNDING, symptom.problem.text
        if alarm is None:
            is_news = episode.seconds >= symptom.delay
        else:
            is_news = (alarm.kind != kind and is_unbroken) or symptom.last_seen_ms > alarm.ts_ms + DAY_MS
        if is_news and kind == OFFLINE and not is_unbroken:
            kind, text = OTHER, f"again and again, {text}"
        if is_news:
            self._alarms.raise_(Event(self._stamp(now), kind, text, *key))
        return episode

    def _as_problem(self, site: Site, episode: _Episode) -> Problem:
        symptom = episode.symptom
        since_ms, alarm = self._stamp(episode.began_at), self._alarms.active.get(symptom.key)
        if alarm and alarm.kind not in ON_VALUES:  # it may be from before a restart
            since_ms = min(since_ms, alarm.ts_ms)
        return replace(symptom.problem, since_ms=since_ms, is_silenced=symptom.problem.kind in site.silenced_problems)

    def _is_unproven(self, site: Site, alarm: Event, now: float) -> bool:
        if alarm.kind == NO_VALUE:
            return (alarm.meter, alarm.point) in self._points.lacking
        watched_for = math.inf if (alarm.meter, alarm.point) in self._episodes else now - self._started_at
        if self._buses.is_unproven(site, alarm, watched_for):
            return True
        return not alarm.meter and self._gateway.is_unproven(alarm, now)


def _all_clear(site: Site, alarm: Event) -> str:
    if not alarm.meter:
        return f"{alarm.point} is in order again"
    meter = site.meters.get(alarm.meter)
    if meter is None or (alarm.point and alarm.point not in meter.points):
        return f"{'.'.join(filter(None, (alarm.meter, alarm.point)))} is no longer in the config"
    ending = {NO_VALUE: "has a value again", OFFLINE: "answers again"}.get(alarm.kind, "is in order again")
    return f"{meter.display_name(alarm.point)} {ending}"
