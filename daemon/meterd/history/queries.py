"""Questions to the history, for the command line and the page. They block, and use little memory."""

import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from meterd.history.database import HOUR_MS, consumed
from meterd.history.store import EVENT_COLUMNS
from meterd.model import Event, Reading, Value, to_datetime

DAY_MS = 24 * HOUR_MS
END_OF_TIME_MS = 250_000_000_000_000
_MOST_ROWS_AT_ONCE = 4000


class Selection(NamedTuple):
    """Empty `meters` or `points` mean all. `until_ms` is not included."""

    meters: Sequence[str] = ()
    points: Sequence[str] = ()
    since_ms: int = 0
    until_ms: int = END_OF_TIME_MS

    def where(self) -> tuple[str, list[str]]:
        tests = [
            f"{column} IN ({', '.join('?' * len(names))})"
            for column, names in (("meter", self.meters), ("point", self.points))
            if names
        ]
        return " AND ".join(tests) or "1", [*self.meters, *self.points]


def known_points(db: sqlite3.Connection) -> list[tuple[str, str]]:
    return db.execute("SELECT DISTINCT meter, point FROM series").fetchall()


def _in_time_order(db: sqlite3.Connection, select: str, selection: Selection) -> Iterator[Any]:
    """Fetched in windows of time that adapt to the data: no large sort, and no long read to hold up the WAL."""
    where, names = selection.where()
    sql = f"{select} WHERE {where} AND ts_ms >= ? AND ts_ms < ? LIMIT ?"
    start, width = selection.since_ms, HOUR_MS
    while start < selection.until_ms:
        end = min(start + width, selection.until_ms)
        rows = db.execute(sql, (*names, start, end, _MOST_ROWS_AT_ONCE if width > 1 else -1)).fetchall()
        if len(rows) == _MOST_ROWS_AT_ONCE and width > 1:
            width = max(1, (end - start) // 4)
            continue
        rows.sort(key=lambda row: row[:3])
        yield from rows
        start, width = end, width * (2 if len(rows) < _MOST_ROWS_AT_ONCE // 3 else 1)


def readings(db: sqlite3.Connection, selection: Selection) -> Iterator[Reading]:
    rows = _in_time_order(db, "SELECT ts_ms, meter, point, value, unit FROM readings", selection)
    return (Reading(*row) for row in rows)


@dataclass(slots=True)
class Summary:
    ts_ms: int
    meter: str
    point: str
    unit: str
    count: int
    min: Any
    max: Any
    sum: float
    last_ms: int
    last: Value
    used: float | None

    @property
    def mean(self) -> float | None:
        return None if isinstance(self.max, str) else float(f"{self.sum / self.count:.12g}")

    @property
    def consumption(self) -> float | None:
        return self.used and round(self.used, 6)

    def absorb(self, other: "Summary") -> None:
        self.count += other.count
        self.sum += other.sum
        # Text sorts after numbers, as in SQLite.
        self.min = min(self.min, other.min, key=lambda value: (isinstance(value, str), value))
        self.max = max(self.max, other.max, key=lambda value: (isinstance(value, str), value))
        if other.last_ms >= self.last_ms:
            self.last_ms, self.last = other.last_ms, other.last
        if other.used is not None:
            self.used = (self.used or 0) + other.used


def _utc_offset_ms(ts_ms: int) -> int:
    offset = to_datetime(ts_ms).astimezone().utcoffset()
    return round(1000 * offset.total_seconds()) if offset else 0


def period_start(ts_ms: int, every_ms: int, *, local: bool) -> int:
    """Periods count from midnight, and weeks from Monday."""
    monday = 4 * DAY_MS if every_ms % (7 * DAY_MS) == 0 else 0
    offset = _utc_offset_ms(ts_ms) if local else 0
    on_the_wall = (ts_ms + offset - monday) // every_ms * every_ms + monday
    if not local or every_ms <= HOUR_MS:
        return on_the_wall - offset
    # The period may have begun before a change of summer time.
    return round(1000 * to_datetime(on_the_wall).replace(tzinfo=None).timestamp())


def summaries(db: sqlite3.Connection, selection: Selection, every_ms: int, *, local: bool = False) -> Iterator[Summary]:
    """Whole periods that overlap the selection. Those of whole hours still exist after readings are pruned."""
    last_period = period_start(selection.until_ms - 1, every_ms, local=local)
    selection = selection._replace(
        since_ms=period_start(selection.since_ms, every_ms, local=local), until_ms=last_period + every_ms + HOUR_MS
    )
    now_ms = round(1000 * datetime.now(UTC).timestamp())
    whole_hours = every_ms % HOUR_MS == 0 and not (local and _utc_offset_ms(now_ms) % HOUR_MS)
    period, gathered = None, dict[tuple[str, str, str], Summary]()
    for part in _hour_parts(db, selection) if whole_hours else _single_parts(db, selection):
        if (start := period_start(part.ts_ms, every_ms, local=local)) != period:
            yield from (gathered[key] for key in sorted(gathered))
            period, gathered = start, {}
            if start > last_period:
                return
        part.ts_ms = start
        if (whole := gathered.setdefault((part.meter, part.point, part.unit), part)) is not part:
            whole.absorb(part)
    yield from (gathered[key] for key in sorted(gathered))


def _hour_parts(db: sqlite3.Connection, selection: Selection) -> Iterator[Summary]:
    select = "SELECT ts_ms, meter, point, unit, count, min, max, sum * 1.0, last_ms, last, used FROM hour_parts"
    return (Summary(*row) for row in _in_time_order(db, select, selection))


def _single_parts(db: sqlite3.Connection, selection: Selection) -> Iterator[Summary]:
    before: dict[tuple[str, str], tuple[int, Value | None]] = {}
    for ts_ms, meter, point, value, unit, series, counter in _in_time_order(db, "SELECT * FROM samples", selection):
        used = None
        if counter:
            last_series, last = before.get((meter, point)) or (series, _value_before(db, series, ts_ms))
            used, before[meter, point] = consumed(last if last_series == series else None, value), (series, value)
        amount = 0.0 if isinstance(value, str) else value
        yield Summary(ts_ms, meter, point, unit, 1, value, value, amount, ts_ms, value, used)


def _value_before(db: sqlite3.Connection, series: int, ts_ms: int) -> Value | None:
    sql = "SELECT ts_ms, value FROM {} WHERE series = ? AND ts_ms < ? ORDER BY ts_ms DESC LIMIT 1"
    rows = [row for table in ("archive", "recent") for row in db.execute(sql.format(table), (series, ts_ms))]
    value: Value | None = max(rows, key=lambda row: row[0])[1] if rows else None
    return value


def recent_events(db: sqlite3.Connection, limit: int) -> list[Event]:
    """The newest first."""
    return [Event(*row) for row in db.execute(f"SELECT {EVENT_COLUMNS} FROM log ORDER BY id DESC LIMIT ?", (limit,))]
