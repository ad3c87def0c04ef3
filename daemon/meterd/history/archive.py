"""The archive: how readings get there from `recent`, and what is done to them afterwards.

A *segment* is a run of archived readings. What must stay true, since sinks' cursors rest on it: a segment holds
exactly `count` rows, all within one hour, and their order by (ts_ms, series) is the order in which they were
committed. So no row is ever deleted from a segment, and a segment is only ever cut at a moment in time.

In a zone such as Adelaide, midnight falls within a UTC hour. A segment that reaches across it is cut in two, so
that each rollup belongs to one local day, and days stay exact after the readings have expired. So is one in
which a sum of totals begins or ends.

Archived rows are not changed in place. They are copied to the temporary table `work`, which has the columns of
`recent`, and summed up again from there by the same code that sums up `recent`.
"""

import asyncio
from itertools import count
from typing import NamedTuple

from meterd.config.formula import Reference
from meterd.history.file.database import Database
from meterd.inputs.calendar import HOUR_MS, PERIODS, Calendar

SEGMENT_COLUMNS = "first_seq, count, first_ms, last_ms, lap, shift_ms"

_ROWS = "{table}.seq BETWEEN :first AND :last AND {table}.series BETWEEN :low AND :high AND {table}.value < x''"
_ROLL_UP = f"""
    INSERT INTO rollups
    SELECT sums.series, last.ts_ms / {HOUR_MS} * {HOUR_MS}, :segment, count, min, max, sum,
        last.ts_ms, last.value, sums.used, first.used
    FROM (
        SELECT series, count(*) AS count, min(value) AS min, max(value) AS max, total(value) AS sum,
            sum(used * 1.0) AS used, min(seq) AS first_seq, max(seq) AS last_seq
        FROM {{table}} WHERE {_ROWS} GROUP BY series
    ) AS sums
    JOIN {{table}} AS first ON first.seq = first_seq
    JOIN {{table}} AS last ON last.seq = last_seq
"""
# A difference of two floats is allowed their rounding.
_KEEP_STEPS = f"""
    INSERT INTO steps
    SELECT :segment, series, ts_ms, used FROM {{table}}
    WHERE {_ROWS} AND used IS NOT NULL AND abs(used - (
        SELECT filed.used FROM filed
        WHERE segment = :segment AND filed.series = {{table}}.series AND filed.ts_ms = {{table}}.ts_ms
    )) > CASE typeof(value) WHEN 'real' THEN 1e-12 + 5e-16 * abs(value) ELSE 0 END
"""
_ALL_SERIES = range(2**62)

_MOST_ROWS = 100_000
# Each merge rewrites a page for every series, so a large site must gather more before that pays.
_ROWS_PER_SERIES = 150
_MOST_SEGMENTS = 500
# Sorting a share of the series at a time keeps the sort small.
_SHARES = 8
_SHARE = "seq BETWEEN :first AND :last AND series BETWEEN :low AND :high"

_RUN_ENDS = f"""
    SELECT this.seq FROM recent AS this LEFT JOIN recent AS next ON next.seq = this.seq + 1
    WHERE this.seq < :end AND (
        next.seq IS NULL
        OR next.seq = :end
        OR (next.ts_ms, next.series) <= (this.ts_ms, this.series)
        OR next.ts_ms / {HOUR_MS} <> this.ts_ms / {HOUR_MS}
        OR next.seq IN (SELECT first_seq FROM clocks))
    ORDER BY this.seq LIMIT {_MOST_SEGMENTS}
"""

_SEGMENTS_AT_ONCE = 500


class Segment(NamedTuple):
    first_seq: int
    size: int
    first_ms: int
    last_ms: int
    lap: int
    shift_ms: int


async def segments_where(db: Database, condition: str, parameters: dict[str, int] | None = None) -> list[Segment]:
    rows = await db.rows(f"SELECT {SEGMENT_COLUMNS} FROM segments WHERE {condition}", parameters or {})
    return [Segment(*row) for row in rows]


async def sum_up(db: Database, segment: int, table: str, seqs: range, series: range = _ALL_SERIES) -> None:
    """Writes the rollups and steps for these rows of `recent` or `work`, which are in the archive already."""
    parameters = {"segment": segment, "first": seqs[0], "last": seqs[-1], "low": series[0], "high": series[-1]}
    for statement in (_ROLL_UP, _KEEP_STEPS):
        await db.rows(statement.format(table=table), parameters)


async def take_out(db: Database, segment: Segment, series: list[int] | None = None) -> int:
    """Copies the segment's rows to `work`, numbered from 1 in commit order, and deletes their sums. How many."""
    chosen = "SELECT id FROM series" if series is None else ",".join(map(str, series))
    parameters = segment._asdict() | {"hour_ms": segment.first_ms // HOUR_MS * HOUR_MS}
    await db.rows("DELETE FROM work")
    await db.rows(
        f"""INSERT INTO work (series, ts_ms, value, used)
            SELECT series, ts_ms, value, used FROM filed
            WHERE segment = :first_seq AND series IN ({chosen}) AND ts_ms BETWEEN :first_ms AND :last_ms
            ORDER BY ts_ms, series""",
        parameters,
    )
    await db.rows(f"DELETE FROM steps WHERE segment = :first_seq AND series IN ({chosen})", parameters)
    await db.rows(
        f"DELETE FROM rollups WHERE series IN ({chosen}) AND hour_ms = :hour_ms AND segment = :first_seq", parameters
    )
    return int(await db.value("SELECT count(*) FROM work"))


async def cut(db: Database, segment: Segment, at_ms: int) -> None:
    """Into two: the readings before `at_ms`, and the rest. Both must have some."""
    await take_out(db, segment)
    ((before, last_ms),) = await db.rows("SELECT count(*), max(ts_ms) FROM work WHERE ts_ms < ?", (at_ms,))
    await db.rows(
        """INSERT INTO segments
           SELECT first_seq + :before, count - :before, (SELECT ts_ms FROM work WHERE seq = :before + 1), last_ms,
               lap, clock, shift_ms
           FROM segments WHERE first_seq = :segment""",
        {"before": before, "segment": segment.first_seq},
    )
    await db.rows(
        "UPDATE segments SET count = ?, last_ms = ? WHERE first_seq = ?", (before, last_ms, segment.first_seq)
    )
    await sum_up(db, segment.first_seq, "work", range(1, before + 1))
    await sum_up(db, segment.first_seq + before, "work", range(before + 1, segment.size + 1))
    await db.rows("DELETE FROM work")


async def delete(db: Database, segment: Segment) -> None:
    """Its rollups stay."""
    await db.rows(
        "DELETE FROM archive WHERE series IN (SELECT id FROM series) AND ts_ms BETWEEN ? AND ? AND lap = ?",
        (segment.first_ms, segment.last_ms, segment.lap),
    )
    await db.rows("DELETE FROM steps WHERE segment = ?", (segment.first_seq,))
    await db.rows("DELETE FROM segments WHERE first_seq = ?", (segment.first_seq,))


async def merge(db: Database, most_rows: int | None = None) -> bool:
    """One step, once the hour is over or enough has gathered. Whether it did anything."""
    ends = await db.rows(
        """SELECT seq, ts_ms FROM recent
           WHERE seq IN ((SELECT min(seq) FROM recent), (SELECT max(seq) FROM recent)) ORDER BY seq"""
    )
    if len(ends) < 2:
        return False
    (first, first_ms), (last, last_ms) = ends
    limit = max(_MOST_ROWS, _ROWS_PER_SERIES * await db.value("SELECT count(*) FROM newest"))
    limit = min(limit, most_rows or limit)
    if last - first < limit and first_ms // HOUR_MS == last_ms // HOUR_MS:
        return False
    async with db.transaction():
        # The run that holds the last row is still growing, so it stays.
        run_ends = await db.rows(_RUN_ENDS, {"end": min(first + limit + 1, last + 1)})
        for end in [end for (end,) in run_ends if end < last] or [last - 1]:
            await _archive(db, await db.value("SELECT min(seq) FROM recent"), end)
    return True


async def _archive(db: Database, first: int, last: int) -> None:
    run = {"first": first, "last": last}
    for end in ("first", "last"):
        run[f"{end}_ms"] = await db.value("SELECT ts_ms FROM recent WHERE seq = ?", (run[end],))
    overlapping = await db.rows(
        f"""SELECT lap FROM segments
            WHERE last_ms BETWEEN :first_ms AND :last_ms + {HOUR_MS} AND first_ms <= :last_ms""",
        run,
    )
    taken = {lap for (lap,) in overlapping}
    run["lap"] = next(lap for lap in count() if lap not in taken)
    await db.rows(
        """INSERT INTO segments (first_seq, count, first_ms, last_ms, lap, clock)
           SELECT :first, :last - :first + 1, :first_ms, :last_ms, :lap, max(id)
           FROM clocks WHERE first_seq <= :first""",
        run,
    )
    highest = await db.value("SELECT max(id) FROM series")
    step = highest // _SHARES + 1 if last - first > 10_000 else highest + 1
    for low in range(0, highest + 1, step):
        share = run | {"low": low, "high": low + step - 1}
        await db.rows(
            f"INSERT INTO archive SELECT series, ts_ms, :lap, value FROM recent WHERE {_SHARE} ORDER BY 1, 2", share
        )
        await sum_up(db, first, "recent", range(first, last + 1), range(low, low + step))
    await db.rows("DELETE FROM recent WHERE seq BETWEEN :first AND :last", run)


async def set_zone(db: Database, timezone: str) -> None:
    """Also at each start, since the zone's rules change with the package tzdata."""
    offsets = await asyncio.to_thread(list, Calendar.named(timezone).offsets())
    if (await db.value("SELECT timezone FROM site"), await db.rows("SELECT * FROM zone")) != (timezone, offsets):
        async with db.transaction():
            await db.rows("UPDATE site SET timezone = ?, cut_seq = 0", (timezone,))
            await db.rows("DELETE FROM zone")
            await db.many("INSERT INTO zone VALUES (?, ?)", offsets)


async def cut_at_midnight(db: Database, calendar: Calendar) -> bool:
    """One step of looking over the segments that have not been looked at. Whether there were any."""
    # Rows that are still in `recent` may be filed ahead of later segments, after a correction of the clock.
    unchecked = await segments_where(
        db,
        f"""first_seq >= (SELECT cut_seq FROM site) AND first_seq < coalesce((SELECT min(seq) FROM recent), 1e18)
            ORDER BY first_seq LIMIT {_SEGMENTS_AT_ONCE}""",
    )
    if not unchecked:
        return False
    edges_of_terms = [edge for (edge,) in await db.rows("SELECT since_ms FROM terms UNION SELECT until_ms FROM terms")]
    async with db.transaction():
        for segment in unchecked:
            edges = [calendar.start(segment.last_ms, PERIODS["day"]), *edges_of_terms]
            if edge := next((edge for edge in edges if segment.first_ms < edge <= segment.last_ms), None):
                await cut(db, segment, edge)
                break
        await db.rows("UPDATE site SET cut_seq = ?", (segment.first_seq + segment.size * (edge is None),))
    return True


async def booked_with(db: Database, series: int, ts_ms: int) -> float | None:
    """The consumption of one reading, wherever it is."""
    sql = f"""SELECT used FROM recent WHERE series = :series AND ts_ms = :ts_ms AND value < x''
              UNION ALL
              SELECT used FROM filed WHERE series = :series AND ts_ms = :ts_ms AND value < x'' AND segment IN (
                  SELECT first_seq FROM segments
                  WHERE last_ms BETWEEN :ts_ms AND :ts_ms + {HOUR_MS} AND first_ms <= :ts_ms)"""
    used: float | None = await db.value(sql, {"series": series, "ts_ms": ts_ms})
    return used


async def booked_with_hidden(
    db: Database, point: Reference, amendments: list[int], after_ms: int, until_ms: int
) -> float:
    """The consumption that went with the readings which these amendments withdrew."""
    chosen = """series IN (SELECT id FROM series WHERE meter = :meter AND point = :point) AND ts_ms > :after
                 AND ts_ms < :until AND value >= x'' """
    sql = f"""SELECT total(unhide(value, 2))
              FROM (SELECT value FROM archive WHERE {chosen} UNION ALL SELECT value FROM recent WHERE {chosen})
              WHERE iif(value >= x'', unhide(value, 0), 0) IN ({",".join(map(str, amendments))})"""
    return float(await db.value(sql, {"meter": point[0], "point": point[1], "after": after_ms, "until": until_ms}))
