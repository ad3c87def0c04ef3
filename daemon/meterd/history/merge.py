"""Moves finished runs of readings from `recent` to `archive`, and sums them up."""

from itertools import count

from meterd.history.archive import sum_up
from meterd.history.file.database import Database
from meterd.inputs.calendar import HOUR_MS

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
