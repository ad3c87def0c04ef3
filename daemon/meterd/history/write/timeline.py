"""Records how the clock ran, and corrects what was stored before its first sync in this boot."""

from meterd.history import archive
from meterd.history.file.database import NEXT_EVENT, NEXT_SEQ, Database
from meterd.history.write.clock import LARGE_STEP_MS, STEP_MS, ClockState
from meterd.inputs.durations import show_duration

Note = tuple[str, str]  # an event's kind and detail


def _describe(change_ms: int) -> str:
    return f"{'forward' if change_ms > 0 else 'back'} by {show_duration(abs(change_ms) / 1000)}"


async def record_clock(db: Database, clock: ClockState, now_ms: int | None) -> list[Note]:
    """Within the transaction that stores the first rows timed by `clock`."""
    notes = []
    rows = await db.rows("SELECT boot, offset_ms, synced FROM clocks ORDER BY id DESC LIMIT 1")
    last = ClockState(*rows[0]) if rows else None
    if last and last.boot == clock.boot:
        step = clock.offset_ms - last.offset_ms
        # The clock may have been set while the daemon was stopped.
        clock = clock._replace(synced=bool(clock.synced or last.synced or abs(step) >= LARGE_STEP_MS))
        if abs(step) >= STEP_MS:
            notes.append(("clock_step", f"the system clock stepped {_describe(step)}"))
        elif clock.synced == last.synced:
            return []
    elif now_ms is not None and (step := now_ms - (await db.value("SELECT max(ts_ms) FROM newest") or 0)) <= -STEP_MS:
        notes.append(("clock_step", f"since the last stored reading the system clock went {_describe(step)}"))
    await db.rows(f"INSERT INTO clocks VALUES (NULL, ?, ?, ?, ({NEXT_SEQ}), ({NEXT_EVENT}))", clock)
    return notes + (await _correct(db, clock) if clock.synced else [])


async def _correct(db: Database, clock: ClockState) -> list[Note]:
    notes = []
    stretches = await db.rows(
        """SELECT this.id, ? - this.offset_ms, this.first_seq, next.first_seq, this.first_event, next.first_event
           FROM clocks AS this JOIN clocks AS next ON next.id = this.id + 1
           WHERE this.boot = ? AND NOT this.synced""",
        (clock.offset_ms, clock.boot),
    )
    for clock_id, shift, first_seq, end_seq, first_event, end_event in stretches:
        await db.rows("UPDATE clocks SET synced = 1, offset_ms = ? WHERE id = ?", (clock.offset_ms, clock_id))
        if abs(shift) < STEP_MS:
            continue
        for table, key, first, end in (
            ("recent", "seq", first_seq, end_seq),
            ("newest", "seq", first_seq, end_seq),
            ("jumps", "seq", first_seq, end_seq),
            ("doubts", "seq", first_seq, end_seq),
            ("log", "id", first_event, end_event),
        ):
            await db.rows(f"UPDATE {table} SET ts_ms = ts_ms + ? WHERE {key} >= ? AND {key} < ?", (shift, first, end))
        await db.rows("UPDATE segments SET shift_ms = ? WHERE clock = ?", (shift, clock_id))
        count = end_seq - first_seq
        notes.append(("clock_corrected", f"{count} readings from before the clock was set moved {_describe(shift)}"))
    return notes


async def shift_one_segment(db: Database) -> bool:
    """Moves an archived segment back to `recent` with its times corrected; merging then files it anew."""
    found = await archive.segments_where(db, "shift_ms <> 0 ORDER BY first_seq LIMIT 1")
    if not found:
        return False
    (segment,) = found
    async with db.transaction():
        await archive.take_out(db, segment)
        await db.rows(
            "INSERT INTO recent SELECT :first_seq - 1 + seq, series, ts_ms + :shift_ms, value, used FROM work",
            segment._asdict(),
        )
        await db.rows("DELETE FROM work")
        await archive.delete(db, segment)
        await db.rows("UPDATE site SET cut_seq = min(cut_seq, ?)", (segment.first_seq,))
    return True
