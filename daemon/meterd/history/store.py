"""Appends batches of readings and events, each in one transaction."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from meterd.history.clock import ClockState
from meterd.history.database import NEXT_EVENT, NEXT_SEQ, Database, consumed, storable
from meterd.history.timeline import Note, record_clock
from meterd.model import Event, Reading, Value

# The line shares this loop, and a large batch must not keep a request waiting.
_ROWS_BETWEEN_YIELDS = 25


class Position(NamedTuple):
    """A place in commit order: the next reading and the next event."""

    seq: int = 1
    event: int = 1


@dataclass(slots=True)
class Batch:
    """`in_doubt` marks one that may have been stored before, in whole or in part."""

    clock: ClockState
    readings: list[Reading] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    in_doubt: bool = False


class _Series(NamedTuple):
    id: int
    form: tuple[str, int, bool]  # unit, basis, counter
    last_value: Value | None


class Store:
    def __init__(self, db: Database) -> None:
        self.db = db
        self.end = Position()
        self.cursors: dict[str, Position] = {}
        self._current: dict[tuple[str, str], _Series] = {}
        self._clock: ClockState | None = None

    @classmethod
    async def open(cls, path: Path) -> "Store":
        store = cls(await Database.open(path))
        try:
            await store._load()
        except BaseException:
            await store.db.close()
            raise
        return store

    async def _load(self) -> None:
        db = self.db
        self.end = await self._stored_end()
        self.cursors = {sink: Position(*rest) for sink, *rest in await db.rows("SELECT * FROM cursors")}
        rows = await db.rows(
            "SELECT meter, point, id, value, unit, basis, counter FROM series JOIN newest ON series = id"
        )
        self._current = {(meter, point): _Series(id_, tuple(form), value) for meter, point, id_, value, *form in rows}

    async def _stored_end(self) -> Position:
        return Position(*(await self.db.rows(f"SELECT ({NEXT_SEQ}), ({NEXT_EVENT})"))[0])

    async def latest(self) -> list[Reading]:
        rows = await self.db.rows(f"SELECT ts_ms, {READING_FIELDS} FROM series JOIN newest ON series = id")
        return [as_reading(row) for row in rows]

    async def raised_alarms(self) -> list[Event]:
        rows = await self.db.rows(f"SELECT {EVENT_COLUMNS} FROM log WHERE id IN (SELECT event FROM raised)")
        return [Event(*row) for row in rows]

    async def write(self, batch: Batch, cursors: Mapping[str, Position] | None = None) -> list[Note]:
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
        for ts_ms, meter, point, value, unit, counter, _, basis in readings:
            if len(rows) % _ROWS_BETWEEN_YIELDS == 0:
                await asyncio.sleep(0)
            series = changed.get((meter, point)) or self._current.get((meter, point))
            if series is None or series.form != (unit, basis, counter):
                series = await self._switch_series(meter, point, (unit, basis, counter), series)
            used = consumed(series.last_value, value) if counter else None
            changed[meter, point] = _Series(series.id, series.form, value)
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
        return changed

    async def _switch_series(self, meter: str, point: str, form: tuple[str, int, bool], old: _Series | None) -> _Series:
        series = await self.db.value(
            """INSERT INTO series VALUES (NULL, ?, ?, ?, ?, ?)
               ON CONFLICT (meter, point, unit, basis) DO UPDATE SET counter = excluded.counter RETURNING id""",
            (meter, point, *form),
        )
        if old:
            await self.db.rows("DELETE FROM newest WHERE series = ?", (old.id,))
        return _Series(series, form, old.last_value if old and old.id == series else None)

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
            if event.kind == "alarm_cleared":
                await self.db.rows("DELETE FROM raised WHERE meter = ? AND point = ?", (event.meter, event.point))
            elif event.is_alarm:
                await self.db.rows("REPLACE INTO raised VALUES (?, ?, ?)", (event.meter, event.point, event_id))

    async def _not_yet_stored(self, batch: Batch) -> tuple[list[Reading], list[Event]]:
        await self._load()
        stored = set()
        for table, items, columns in (
            ("readings", batch.readings, "ts_ms, meter, point, value"),
            ("log", batch.events, "ts_ms, kind, detail, coalesce(meter, ''), coalesce(point, '')"),
        ):
            if times := [item.ts_ms for item in items]:
                sql = f"SELECT {columns} FROM {table} WHERE ts_ms BETWEEN ? AND ?"
                stored |= set(await self.db.rows(sql, (min(times), max(times))))
        return (
            [reading for reading in batch.readings if (*reading[:3], storable(reading.value)) not in stored],
            [event for event in batch.events if event[:5] not in stored],
        )


READING_FIELDS = "meter, point, value, unit, counter, basis"
EVENT_COLUMNS = "ts_ms, kind, detail, coalesce(meter, ''), coalesce(point, ''), value"


def as_reading(row: Any, gateway: str = "") -> Reading:
    """From ts_ms and READING_FIELDS."""
    ts_ms, meter, point, value, unit, counter, basis = row
    if counter and isinstance(value, str) and value.isdigit():
        value = int(value)
    return Reading(ts_ms, meter, point, value, unit, bool(counter), gateway, basis)
