"""A real History, driven by hand on a clock that the test sets."""

import asyncio
import contextlib
import math
import sqlite3

from meterd.config.site import HistorySettings
from meterd.history.read.outbox import Outbox
from meterd.history.write.clock import ClockState
from meterd.history.write.writer import History
from meterd.model import Event, Reading
from meterd.readings.totals.booking import BookedReading, Booking, Past
from support.processes import sql

HOUR, DAY = 3_600_000, 86_400_000
MIDNIGHT = 1_767_225_600_000  # 2026-01-01


@contextlib.contextmanager
def write_locked(path):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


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
        self.history.cursors.set_sinks(sinks or {})

    def _note(self, kind, detail):
        self.notes.append((kind, detail))
        self.history.add_event(Event(self.clock.now_ms, kind, detail))

    def noted(self, kind):
        return [detail for noted, detail in self.notes if noted == kind]

    def __enter__(self):
        try:
            self.run(self.history.start())
            self.pasts, alarms = self.run(self.history.saved_state())
            self.latest, self.alarms = [past.last for past in self.pasts.values()], list(alarms.values())
        except BaseException:
            self._runner.run(self.history.recovery.release())
            self._runner.close()
            raise
        return self

    def __exit__(self, *_):
        with self._runner:
            self._runner.run(self.history.close())

    def add(self, ts_ms, value, point="level", unit="m", counter=False, meter="dam"):
        """For a total, each rise is booked; the judge has tests of its own."""
        self.clock.now_ms = ts_ms
        reading = Reading(ts_ms, meter, point, value, unit, counter)
        if counter:
            last = self.pasts.get((meter, point), Past(reading)).last
            self.pasts[meter, point] = Past(reading)
            reading = BookedReading.of(reading, Booking(max(0, value - last.value) if last.unit == unit else 0))
        self.history.add_reading(reading)

    def run(self, coroutine):
        return self._runner.run(coroutine)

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
            batch = outbox.readings(seq, limit)
            if batch.end == seq:
                return found
            found += batch.rows
            seq = batch.end
