"""What is done to one segment of the archive.

What must stay true, since sinks' cursors rest on it: a segment holds exactly `count` archived rows, all within
one hour, and their order by (ts_ms, series) is the order in which they were committed. So no row is ever deleted
from a segment, and a segment is only ever cut at a moment in time.

Archived rows are not changed in place. They are copied to the temporary table `work`, which has the columns of
`recent`, and summed up again from there by the same code that sums up `recent`.
"""

from typing import NamedTuple

from meterd.history.file.database import Database
from meterd.inputs.calendar import HOUR_MS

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
