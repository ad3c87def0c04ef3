"""Deletes the oldest history, one segment at a time, when it is too old or takes too much room."""

import shutil
from typing import NamedTuple

from meterd.config.site import HistorySettings
from meterd.history.database import HOUR_MS, Database
from meterd.history.timeline import delete_segment

_DISK_RESERVE = 256_000_000
_HEADROOM = 16_000_000
_BYTES_PER_ROLLUP, _BYTES_PER_EVENT = 70, 150


class Pruned(NamedTuple):
    """`seqs` is empty where it was summaries and events that went."""

    reason: str
    until_ms: int
    seqs: range = range(0)


async def prune(db: Database, settings: HistorySettings, now_ms: int) -> Pruned | None:
    page_size, pages, free_pages = [
        await db.value(f"PRAGMA {name}") for name in ("page_size", "page_count", "freelist_count")
    ]
    size, reusable = pages * page_size, free_pages * page_size
    oldest = await db.rows("SELECT first_seq, count, first_ms, last_ms FROM segments ORDER BY first_seq LIMIT 1")
    if settings.max_size and size - reusable > 0.95 * settings.max_size:
        reason = "the history reached max_size"
        if await _summary_bytes(db) > settings.max_size / 2 and (pruned := await _prune_summaries(db, reason)):
            return pruned
    elif _is_nearly_full(settings) and reusable < min(_HEADROOM, size / 10):
        # Deleting frees no disk, only pages within the file. So the aim is just that it stops growing.
        reason = "the disk is nearly full"
    elif oldest and settings.max_age and await _is_older(db, oldest[0][2], oldest[0][3], now_ms, settings.max_age):
        reason = "they are older than max_age"
    else:
        return None
    if not oldest:
        return None
    first_seq, count, _, last_ms = oldest[0]
    async with db.transaction():
        await delete_segment(db, first_seq)
        await db.rows("UPDATE pruned SET seq = max(seq, ?)", (first_seq + count,))
    return Pruned(reason, last_ms, range(first_seq, first_seq + count))


def _is_nearly_full(settings: HistorySettings) -> bool:
    disk = shutil.disk_usage(settings.path.parent)
    return disk.free < min(_DISK_RESERVE, disk.total / 20)


async def _is_older(db: Database, first_ms: int, last_ms: int, now_ms: int, max_age: float) -> bool:
    """By the calendar, and also by the time that has been recorded since, which no clock step can inflate."""
    if 0 <= now_ms - last_ms <= 1000 * max_age:  # a date in the future says nothing
        return False
    recorded_ms = await db.value(
        "SELECT total(span) FROM (SELECT max(last_ms) - min(first_ms) AS span FROM segments GROUP BY clock)"
    )
    return bool(recorded_ms - (last_ms - first_ms) > 1000 * max_age)


async def _summary_bytes(db: Database) -> int:
    rollups, events = [await db.value(f"SELECT count(*) FROM {table}") for table in ("rollups", "log")]
    return int(_BYTES_PER_ROLLUP * rollups + _BYTES_PER_EVENT * events)


async def _prune_summaries(db: Database, reason: str) -> Pruned | None:
    """The oldest day of rollups and events. The newest event stays, so that ids never start again."""
    spare = "id < (SELECT max(id) FROM log) AND id NOT IN (SELECT event FROM raised)"
    unneeded = "segment < (SELECT seq FROM pruned)"
    oldest_ms = await db.value(
        f"""SELECT min(ms) FROM (SELECT min(hour_ms) AS ms FROM rollups WHERE {unneeded}
                                 UNION ALL SELECT min(ts_ms) FROM log WHERE {spare})"""
    )
    if oldest_ms is None:
        return None
    until_ms = oldest_ms + 24 * HOUR_MS
    async with db.transaction():
        await db.rows(
            f"DELETE FROM rollups WHERE series IN (SELECT id FROM series) AND hour_ms < ? AND {unneeded}", (until_ms,)
        )
        await db.rows(f"DELETE FROM log WHERE ts_ms < ? AND {spare}", (until_ms,))
    return Pruned(reason, until_ms)
