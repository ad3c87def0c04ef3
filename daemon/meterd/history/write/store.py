"""Appends batches of readings and events, each in one transaction.

A row's number in commit order, its `seq`, is all that a sink's cursor holds. What must stay true:

- Numbers have no holes, and a batch's readings are numbered in the order of (ts_ms, series). `archive` rests on that.
- A total's reading, its booking and the judge's memory are committed together.
- A batch that may have been stored before is compared with the file first, so that no row is stored twice.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from meterd.history import archive
from meterd.history.amend import ledger
from meterd.history.file.database import NEXT_EVENT, NEXT_SEQ, Database, storable
from meterd.history.format.records import HAS_CODES, Codes, Doubt
from meterd.history.read.outbox import Position
from meterd.history.write.clock import ClockState, Note, record_clock
from meterd.history.write.migration import migrate
from meterd.model import ENDINGS, Event, Reading, Value
from meterd.readings.totals.booking import BookedReading, Booking

# The line shares this loop, and a large batch must not keep a request waiting.
_ROWS_BETWEEN_YIELDS = 25
# With those that have been withdrawn, which the views leave out. In `work`, `series` is a meter and `value` a point.
_STORED_READINGS = """
    SELECT ts_ms, meter, point, iif(value < x'', value, unhide(value, 1)) FROM (
        SELECT archive.ts_ms, meter, point, archive.value FROM work
        CROSS JOIN series ON meter = work.series AND point = work.value
        CROSS JOIN archive ON archive.series = id AND archive.ts_ms = work.ts_ms
        UNION ALL
        SELECT ts_ms, meter, point, value FROM recent CROSS JOIN series ON series = id
        WHERE ts_ms IN (SELECT ts_ms FROM work))
"""
_STORED_EVENTS = """
    SELECT ts_ms, kind, detail, coalesce(meter, ''), coalesce(point, '') FROM log
    WHERE ts_ms IN (SELECT ts_ms FROM work)
"""


@dataclass(slots=True)
class WriteBatch:
    """`in_doubt` marks one that may have been stored before, in whole or in part."""

    clock: ClockState
    readings: list[Reading] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    in_doubt: bool = False


class _Series(NamedTuple):
    id: int
    form: tuple[str, int, bool]  # unit, basis, counter


class Store:
    def __init__(self, db: Database) -> None:
        self.db = db
        self.end = Position()
        self.first_seq = 1  # those before it have been pruned
        self.timezone = ""
        self._zone_is_set = False
        self._codes: Codes = {}
        self._gaps: dict[tuple[str, str], ledger.Gap] = {}
        self.doubts: list[Doubt] = []  # those that are open
        self.cursors: dict[str, Position] = {}
        self._current: dict[tuple[str, str], _Series] = {}
        self._clock: ClockState | None = None

    @classmethod
    async def open(cls, path: Path) -> "Store":
        store = cls(await Database.open(path))
        try:
            if store.db.is_old:
                await migrate(store.db)
            await store.load()
        except BaseException:
            await store.db.close()
            raise
        return store

    async def load(self) -> None:
        """Also after anything else has changed the file."""
        db = self.db
        self.end = await self._stored_end()
        ((self.first_seq, self.timezone),) = await db.rows("SELECT seq, timezone FROM pruned, site")
        self.doubts, self._gaps = await ledger.open_doubts(db), await ledger.open_gaps(db)
        self.cursors = {sink: Position(*rest) for sink, *rest in await db.rows("SELECT * FROM cursors")}
        rows = await db.rows("SELECT meter, point, id, unit, basis, counter FROM series JOIN newest ON series = id")
        self._current = {(meter, point): _Series(id_, tuple(form)) for meter, point, id_, *form in rows}

    async def _stored_end(self) -> Position:
        return Position(*(await self.db.rows(f"SELECT ({NEXT_SEQ}), ({NEXT_EVENT})"))[0])

    async def set_zone(self, timezone: str | None) -> None:
        """None leaves it as it is."""
        if timezone is not None and not (self._zone_is_set and timezone == self.timezone):
            await archive.set_zone(self.db, timezone)
            self.timezone, self._zone_is_set = timezone, True

    async def set_codes(self, codes: Codes) -> None:
        if codes != self._codes:
            await store_codes(self.db, codes)
            self._codes = codes

    async def write(self, batch: WriteBatch, cursors: Mapping[str, Position] | None = None) -> list[Note]:
        """All or nothing. Returns what it noticed about the clock."""
        db, notes = self.db, []
        moved = {sink: position for sink, position in (cursors or {}).items() if self.cursors.get(sink) != position}
        if not (batch.readings or batch.events or moved or batch.clock != self._clock):
            return []
        async with db.transaction():
            readings, events = await self._not_yet_stored(batch) if batch.in_doubt else (batch.readings, batch.events)
            if batch.clock != self._clock:
                first_ms = readings[0].ts_ms if readings else events[0].ts_ms if events else None
                notes = await record_clock(db, batch.clock, first_ms)
            # Read afresh, in case a commit that reported failure took effect after all.
            end = await self._stored_end()
            current = await self._append_readings(readings, end.seq)
            await self._append_events(events, end.event)
            if moved:
                await db.many("REPLACE INTO cursors VALUES (?, ?, ?)", [(sink, *at) for sink, at in moved.items()])
        self._current |= current
        self.cursors |= moved
        self._clock, self.end = batch.clock, Position(end.seq + len(readings), end.event + len(events))
        return notes

    async def _append_readings(self, readings: list[Reading], first_seq: int) -> dict[tuple[str, str], _Series]:
        changed: dict[tuple[str, str], _Series] = {}
        rows: list[tuple[int, int, Value | None, float | None]] = []
        entries: dict[tuple[int, int], list[BookedReading]] = {}
        for reading in readings:
            if len(rows) % _ROWS_BETWEEN_YIELDS == 0:
                await asyncio.sleep(0)
            ts_ms, meter, point, value, unit, counter, _, basis = reading
            series = changed.get((meter, point)) or self._current.get((meter, point))
            if series is None or series.form != (unit, basis, counter):
                series = await self._switch_series(meter, point, (unit, basis, counter), series)
            changed[meter, point], used = series, 0.0 if counter else None
            if isinstance(reading, BookedReading):
                used = reading.booking.used if abs(reading.booking.used) < 2**53 else float(reading.booking.used)
                if reading.booking != Booking(used) or (meter, point) in self._gaps:
                    entries.setdefault((ts_ms, series.id), []).append(reading)
            rows.append((ts_ms, series.id, storable(value), used))
        if not rows:
            return changed
        last_rows = {row[1]: row for row in rows}
        # In this order, a segment can tell each row's seq without storing it.
        rows.sort(key=itemgetter(0, 1))
        await self.db.many(
            "INSERT INTO recent (seq, ts_ms, series, value, used) VALUES (?, ?, ?, ?, ?)",
            ((seq, *row) for seq, row in enumerate(rows, first_seq)),
        )
        await self.db.many(
            """INSERT INTO newest (seq, ts_ms, series, value) VALUES (?, ?, ?, ?)
               ON CONFLICT (series) DO UPDATE SET seq = excluded.seq, ts_ms = excluded.ts_ms, value = excluded.value""",
            [(first_seq, *last_rows[series.id][:3]) for series in changed.values()],
        )
        if entries:
            for seq, row in enumerate(rows, first_seq):
                for booked in entries.pop(row[:2], ()):
                    await ledger.enter(self.db, booked, seq)
                    if gap := self._gaps.pop((booked.meter, booked.point), None):
                        await ledger.close_gap(self.db, gap, booked, booked.booking.used)
            self.doubts = await ledger.open_doubts(self.db)
        return changed

    async def _switch_series(self, meter: str, point: str, form: tuple[str, int, bool], old: _Series | None) -> _Series:
        series = await self.db.value(
            """INSERT INTO series VALUES (NULL, ?, ?, ?, ?, ?)
               ON CONFLICT (meter, point, unit, basis) DO UPDATE SET counter = excluded.counter RETURNING id""",
            (meter, point, *form),
        )
        if old:
            await self.db.rows("DELETE FROM newest WHERE series = ?", (old.id,))
        return _Series(series, form)

    async def _append_events(self, events: list[Event], first_id: int) -> None:
        if not events:
            return
        await self.db.many(
            "INSERT INTO log VALUES (?, ?, ?, ?, ?, ?, ?)",
            [
                (event_id, e.ts_ms, str(e.kind), e.detail, e.meter or None, e.point or None, storable(e.value))
                for event_id, e in enumerate(events, first_id)
            ],
        )
        for event_id, event in enumerate(events, first_id):
            if event.kind in ENDINGS:
                await self.db.rows("DELETE FROM raised WHERE meter = ? AND point = ?", (event.meter, event.point))
            elif event.is_alarm:
                await self.db.rows("REPLACE INTO raised VALUES (?, ?, ?)", (event.meter, event.point, event_id))

    async def _not_yet_stored(self, batch: WriteBatch) -> tuple[list[Reading], list[Event]]:
        await self.load()
        db = self.db
        # Each row is looked up by itself: across a step of the clock, years may lie between two of a batch.
        await db.rows("DELETE FROM work")
        await db.many("INSERT INTO work (ts_ms, series, value) VALUES (?, ?, ?)", (r[:3] for r in batch.readings))
        await db.many("INSERT INTO work (ts_ms) VALUES (?)", (event[:1] for event in batch.events))
        readings = set(await db.rows(_STORED_READINGS)) if batch.readings else set()
        events = set(await db.rows(_STORED_EVENTS)) if batch.events else set()
        await db.rows("DELETE FROM work")
        return (
            [reading for reading in batch.readings if (*reading[:3], storable(reading.value)) not in readings],
            [event for event in batch.events if event[:5] not in events],
        )


# A code is text because it may be beyond SQLite's integers.
_CODES_TABLE = """CREATE TABLE IF NOT EXISTS codes (
    meter TEXT NOT NULL, point TEXT NOT NULL, code TEXT NOT NULL, meaning TEXT NOT NULL,
    PRIMARY KEY (meter, point, code)) WITHOUT ROWID"""


async def store_codes(db: Database, codes: Codes) -> None:
    """Keeps the names of coded states, so that a backup can be read without its config.

    They are the config's latest, and stay when a point leaves it. Nothing is written if they are as stored.
    """
    wanted = {(*point, str(code), name) for point, names in codes.items() for code, name in names.items()}
    stored = await db.rows("SELECT * FROM codes") if await db.value(HAS_CODES) else []
    if wanted != {row for row in stored if row[:2] in codes}:
        async with db.transaction():
            await db.rows(_CODES_TABLE)
            await db.many("DELETE FROM codes WHERE meter = ? AND point = ?", list(codes))
            await db.many("INSERT INTO codes VALUES (?, ?, ?, ?)", wanted)
