"""A real History, driven by hand on a clock that the test sets."""

import asyncio
import math

from meterd.config.site import HistorySettings
from meterd.history.clock import ClockState
from meterd.history.outbox import Outbox
from meterd.history.writer import History
from meterd.model import Event, Reading
from support.processes import sql

HOUR, DAY = 3_600_000, 86_400_000
MIDNIGHT = 1_767_225_600_000  # 2026-01-01


class SetClock:
    expects_sync = False

    def __init__(self, state=None):
        self.state = state or ClockState("boot", MIDNIGHT, True)
        self.now_ms = MIDNIGHT

    def refresh(self):
        pass

    def stamp(self, monotonic):
        return self.now_ms


class Ledger:
    def __init__(self, path, clock=None, sinks=None, **settings):
        self.path, self.clock, self.notes = path, clock or SetClock(), []
        self._runner = asyncio.Runner()
        self.history = History(HistorySettings(path, **settings), self.clock, self._note)
        self.history.set_sinks(sinks or {})

    def _note(self, kind, detail):
        self.notes.append((kind, detail))
        self.history.add_event(Event(self.clock.now_ms, kind, detail))

    def noted(self, kind):
        return [detail for noted, detail in self.notes if noted == kind]

    def __enter__(self):
        try:
            self.latest, self.alarms = self._runner.run(self.history.start())
        except BaseException:
            self._runner.run(self.history.release())
            self._runner.close()
            raise
        return self

    def __exit__(self, *_):
        with self._runner:
            self._runner.run(self.history.close())

    def add(self, ts_ms, value, point="level", unit="m", counter=False, meter="dam"):
        self.clock.now_ms = ts_ms
        self.history.add_reading(Reading(ts_ms, meter, point, value, unit, counter))

    def commit(self):
        return self._runner.run(self.history.commit())

    def settle(self):
        assert self.commit()
        self._runner.run(self.history.tidy(until=math.inf))
        assert self.commit()

    def sql(self, statement, *parameters):
        return sql(self.path, statement, *parameters)

    def drain(self, seq=1, limit=97):
        """All that a sink would be sent from `seq` on."""
        outbox, found = Outbox(self.path, ""), []
        while True:
            seq, readings = outbox.readings(seq, limit)
            if not readings:
                return found
            found += readings
            seq += len(readings)
