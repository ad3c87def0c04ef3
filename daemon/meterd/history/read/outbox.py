"""Reads the history in commit order, for sinks. It blocks, so each sink calls it in its own thread."""

import bisect
import sqlite3
from array import array
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from meterd.history.archive import SEGMENT_COLUMNS, Segment
from meterd.history.file import files
from meterd.history.format.records import EVENT_COLUMNS, READING_FIELDS, as_reading
from meterd.model import Event, Reading
from meterd.readings.totals.booking import BookedReading, Booking

Row = TypeVar("Row", Reading, Event)


class Parcel(NamedTuple, Generic[Row]):
    """Rows with their numbers in commit order, and the number to go on from. Withdrawn readings leave holes."""

    rows: list[Row]
    numbers: list[int]
    end: int


class Outbox:
    def __init__(self, path: Path, gateway: str) -> None:
        self._path, self._gateway = path, gateway
        self._segment: Segment | None = None
        self._times = array("q")

    def readings(self, seq: int, limit: int) -> Parcel[Reading]:
        """From `seq` on, or from the first that has not been pruned."""
        with files.reading(self._path) as db:
            db.execute("BEGIN")  # one snapshot, so that no merge moves rows between the looks
            seq = max(seq, db.execute("SELECT seq FROM pruned").fetchone()[0])
            found = db.execute(
                f"SELECT {SEGMENT_COLUMNS} FROM segments WHERE first_seq <= ? ORDER BY first_seq DESC LIMIT 1", (seq,)
            ).fetchone()
            if found and seq < (segment := Segment(*found)).first_seq + segment.size:
                rows = self._archived(db, segment, seq - segment.first_seq, limit)
            else:
                self._segment, self._times = None, array("q")
                rows = db.execute(
                    f"""SELECT ts_ms, {READING_FIELDS}, used FROM recent CROSS JOIN series ON id = series
                       WHERE seq >= :seq AND seq < min(:seq + :limit, coalesce(
                           (SELECT min(first_seq) FROM segments WHERE first_seq > :seq), :seq + :limit))
                       ORDER BY seq""",
                    {"seq": seq, "limit": limit},
                ).fetchall()
        parcel = Parcel[Reading]([], [], seq + len(rows))
        for number, (*fields, used) in enumerate(rows, seq):
            reading = as_reading(fields, self._gateway)
            if not isinstance(reading.value, bytes):
                parcel.rows.append(reading if used is None else BookedReading.of(reading, Booking(used)))
                parcel.numbers.append(number)
        return parcel

    def _archived(self, db: sqlite3.Connection, segment: Segment, index: int, limit: int) -> list[Any]:
        if segment != self._segment:
            # The segment's times, in order, turn a place in it into a short range to look up.
            times = db.execute(
                """SELECT ts_ms FROM series CROSS JOIN archive ON series = id AND ts_ms BETWEEN ? AND ? AND lap = ?
                   ORDER BY ts_ms""",
                (segment.first_ms, segment.last_ms, segment.lap),
            )
            self._segment, self._times = segment, array("q", (ts_ms for (ts_ms,) in times))
        first, last = self._times[index], self._times[min(index + limit, segment.size) - 1]
        return db.execute(
            f"""SELECT ts_ms + ?, {READING_FIELDS}, used FROM filed CROSS JOIN series ON id = series
                WHERE segment = ? AND ts_ms BETWEEN ? AND ? ORDER BY ts_ms, id LIMIT ? OFFSET ?""",
            (segment.shift_ms, segment.first_seq, first, last, limit, index - bisect.bisect_left(self._times, first)),
        ).fetchall()

    def events(self, first_id: int, limit: int, *, alarms_only: bool = False) -> Parcel[Event]:
        with files.reading(self._path) as db:
            db.execute("BEGIN")
            sql = f"SELECT id, {EVENT_COLUMNS} FROM log WHERE id >= ? AND kind GLOB ? ORDER BY id LIMIT ?"
            rows = db.execute(sql, (first_id, "alarm_*" if alarms_only else "*", limit)).fetchall()
            last_id = rows[-1][0] if len(rows) == limit else db.execute("SELECT max(id) FROM log").fetchone()[0]
        events = [Event._make((*fields, self._gateway)) for _, *fields in rows]
        return Parcel(events, [row[0] for row in rows], max(first_id, (last_id or 0) + 1))
