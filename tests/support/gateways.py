"""The real pipeline and the real history, fed by hand on a clock that the test sets."""

from dataclasses import replace
from decimal import Decimal

from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.planner import plan
from meterd.history.file import files
from meterd.history.file.database import NEXT_SEQ
from meterd.history.read import balance
from meterd.history.read.queries import Selection
from meterd.history.read.summaries import summaries
from meterd.history.write.clock import ClockState
from meterd.inputs.calendar import Calendar
from meterd.inputs.times import parse_period
from meterd.readings.pipeline import Pipeline
from meterd.readings.values import encode
from meterd.service.amending import Amendments
from meterd.service.recorder import Recorder
from meterd.sinks.base import SinkContext
from meterd.sinks.stores.sqlite import SqliteOptions, SqliteSink
from support.histories import MIDNIGHT, Ledger, SetClock
from support.sites import bus, site_of


def total(keys='type = "float64"', extra="", interval=10, name="m", unit="kWh"):
    point = f'point.p = {{ table = "input", register = 0, counter = true, unit = "{unit}", {keys} }}'
    return bus() + f"[meter.{name}]\naddress = 1\ninterval = {interval}\n{point}\n{extra}\n"


class Gateway:
    is_sound = True  # then each step must be accounted for whenever it stops

    def __init__(self, path, text=None, start_ms=MIDNIGHT, **settings):
        self.path, self._settings = path, settings
        self.site = site_of(text or total())
        self.now, self._boots, self._offset_ms, self._copied = 0.0, 0, start_ms, 1

    def __enter__(self):
        self._boots += 1
        self.clock = SetClock(ClockState(f"boot {self._boots}", self._offset_ms, True))
        self.ledger = Ledger(self.path, self.clock, terms=self.site.history.terms, **self._settings).__enter__()
        self.pipeline = Pipeline(self)
        self.pipeline.set_meters(self.site.meters, self.now)
        self.pipeline.restore(self.ledger.pasts)
        self.sql = self.ledger.sql
        return self

    def __exit__(self, failure=None, *_):
        self.pipeline.finish(self.now)
        self.ledger.__exit__()
        if not failure and self.is_sound:
            assert self.mismatches() == []

    def mismatches(self):
        """What the daily check has found, and would find now."""
        with files.reading(self.path) as db:
            return [*db.execute("SELECT detail FROM doubts WHERE kind = 'mismatch'"), *balance.mismatches(db)]

    def restart(self, after=0.0, clock_error=0.0):
        self.__exit__()
        self._offset_ms, self.now = self.stamp(self.now + after + clock_error), 0.0
        self.__enter__()

    def step_clock(self, seconds):
        self._offset_ms += round(1000 * seconds)
        self.clock.state = self.clock.state._replace(offset_ms=self._offset_ms)

    def reload(self, text):
        self.site = site_of(text)
        self.ledger.commit()
        self.ledger.history.settings = replace(self.ledger.history.settings, terms=self.site.history.terms)
        self.ledger.run(self._amendments().finish_renames())
        pasts = self.ledger.run(self.ledger.history.saved_state()).pasts
        self.pipeline.set_meters(self.site.meters, self.now)
        self.pipeline.restore(pasts)

    def stamp(self, at):
        return self._offset_ms + round(1000 * at)

    def reading(self, reading):
        self.ledger.history.add_reading(reading)

    def event(self, event):
        self.ledger.history.add_event(event)

    def feed(self, *values):
        """A poll for each value of register 0, or each tuple of the registers from there on. None is no reply."""
        (meter,) = self.site.meters.values()
        (block,) = plan(meter)
        for value in values:
            shown = zip(block.points, value if isinstance(value, tuple) else [value], strict=False)
            data = None if value is None else b"".join(encode(p, Decimal(str(v)), meter.order) for p, v in shown)
            self.pipeline.polled(block, Outcome(self.now, data))
            self.clock.now_ms = self.stamp(self.now)
            self.now += meter.interval
        return self

    def state(self, point="p"):
        return next(found for found in self.pipeline.state().meters[0].points if found.name == point)

    def sums(self, every="1d", point="p"):
        """The consumption and the doubtful amount."""
        self.ledger.settle()
        with files.reading(self.path) as db:
            periods = list(summaries(db, Selection((), [point]), parse_period(every), Calendar()))
        return round(sum(p.used for p in periods), 6), round(sum(p.doubtful for p in periods), 6)

    def values(self, point="p"):
        self.ledger.settle()
        return [value for (value,) in self.sql("SELECT value FROM readings WHERE point = ? ORDER BY ts_ms", point)]

    def kinds(self):
        self.ledger.settle()
        return [kind for (kind,) in self.sql("SELECT kind FROM log WHERE point = 'p' ORDER BY id")]

    def copy(self):
        """Brings a sqlite sink up to date, and returns its path."""
        self.ledger.settle()
        sink = SqliteSink(SqliteOptions(path="copy.db"), SinkContext("copy", "test", self.path.parent, self.path))

        async def send():
            await sink.open()
            try:
                await sink.send(self.ledger.drain(self._copied))
            finally:
                await sink.close()

        self.ledger.run(send())
        ((self._copied,),) = self.sql(NEXT_SEQ)
        return self.path.with_name("copy.db")

    def _amendments(self):
        recorder = Recorder(self.ledger.history.settings, self.clock)
        recorder.history = self.ledger.history
        return Amendments(recorder, lambda: self.site.stored_points)

    def amend(self, action, **details):
        said = self.ledger.run(self._amendments().amend(action, "a test", details))
        self.pipeline.restore(self.ledger.run(self.ledger.history.saved_state()).pasts)
        return said

    def rename(self, old, new):
        return self.ledger.run(self._amendments().rename(old.split("."), new.split("."), "a test"))
