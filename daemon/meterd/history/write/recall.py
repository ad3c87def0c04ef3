"""What the daemon must know of the past to carry on. It only reads, so it works while the file cannot be written."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from meterd.config.formula import Reference
from meterd.history.format.records import EVENT_COLUMNS, READING_FIELDS, as_reading
from meterd.history.write.store import Batch
from meterd.model import Event
from meterd.readings.totals.booking import Acceptance, BookedReading, Past

_ACCEPTED_BY_PEOPLE = """
    SELECT doubts.meter, doubts.point, doubts.id, corrections.amount, doubts.unit
    FROM doubts JOIN amendments ON amendments.id = settled_by JOIN corrections ON amendment = settled_by
    WHERE action = 'accept' AND NOT is_automatic AND NOT is_counted
"""


class Recollection(NamedTuple):
    pasts: dict[Reference, Past]
    alarms: dict[Reference, Event]  # those that are raised

    @classmethod
    def of(cls, db: sqlite3.Connection) -> "Recollection":
        db.execute("BEGIN")
        memories = {(meter, point): memory for meter, point, memory in db.execute("SELECT * FROM memories")}
        accepted: dict[Reference, tuple[Acceptance, ...]] = {}
        for meter, point, *acceptance in db.execute(_ACCEPTED_BY_PEOPLE):
            accepted[meter, point] = (*accepted.get((meter, point), ()), Acceptance(*acceptance))
        pasts = {}
        for last in map(
            as_reading, db.execute(f"SELECT ts_ms, {READING_FIELDS} FROM series JOIN newest ON series = id")
        ):
            reference = (last.meter, last.point)
            pasts[reference] = Past(last, memories.get(reference), accepted.get(reference, ()))
        raised = map(
            Event._make, db.execute(f"SELECT {EVENT_COLUMNS}, '' FROM log WHERE id IN (SELECT event FROM raised)")
        )
        return cls(pasts, {(event.meter, event.point): event for event in raised})

    def add(self, batches: Iterable[Batch]) -> None:
        """What has not been committed yet is newer than the file."""
        for batch in batches:
            for reading in batch.readings:
                past = self.pasts.get((reading.meter, reading.point), Past(reading))
                if isinstance(reading, BookedReading):
                    past = past._replace(memory=reading.booking.memory or past.memory)
                elif reading.counter:
                    continue  # left over by format 1 with nothing booked, so the judge goes on from before it
                self.pasts[reading.meter, reading.point] = past._replace(last=reading)
            for event in batch.events:
                if event.kind == "alarm_cleared":
                    self.alarms.pop((event.meter, event.point), None)
                elif event.is_alarm:
                    self.alarms[event.meter, event.point] = event
