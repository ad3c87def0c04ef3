"""Keeps the history in step with the site's time zone.

In a zone such as Adelaide, midnight falls within a UTC hour. A segment that reaches across it is cut in two, so
that each rollup belongs to one local day, and days stay exact after the readings have expired.
"""

import asyncio

from meterd.history import archive
from meterd.history.file.database import Database
from meterd.inputs.calendar import PERIODS, Calendar

_SEGMENTS_AT_ONCE = 500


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
    unchecked = await archive.segments_where(
        db,
        f"""first_seq >= (SELECT cut_seq FROM site) AND first_seq < coalesce((SELECT min(seq) FROM recent), 1e18)
            ORDER BY first_seq LIMIT {_SEGMENTS_AT_ONCE}""",
    )
    if not unchecked:
        return False
    async with db.transaction():
        for segment in unchecked:
            if (midnight := calendar.start(segment.last_ms, PERIODS["day"])) > segment.first_ms:
                await archive.cut(db, segment, midnight)
                break
        await db.rows("UPDATE site SET cut_seq = ?", (segment.first_seq + segment.size,))
    return True
